/* The bytes of the files that this client has open: one Content for each, however often it is open, with one
 * hold at the manager. For the files of this folder; client/file/files.h is the interface.
 *
 * A content is in one of two shapes:
 *
 *   in memory   an empty file, or a small one bound for a distant site. While it is private (no other client
 *               can have seen it) it may be staged: written in memory, and committed whole, through the
 *               journal, as a new object. Once it is not, or has grown, it moves to a site.
 *   on sites    written in place, by this process or, once pinned, by the kernel.
 *
 * Until it is pinned or held for writing, a content follows its file to whichever replica is current. After,
 * it keeps its own; if that stops being current, the content is superseded and new opens get a new one.
 *
 * What has been written is reported to the manager at each close and fsync. The kernel's writes are not seen,
 * so they are inferred from the object's size and time. A shared mapping can write even after the last
 * close: a content lingers, keeping its hold, until the kernel says that nothing can. */
#pragma once

#include "client/file/contents.h"
#include "client/objects/extents.h"
#include "client/session/session.h"

#include <sys/stat.h>

typedef struct {
    Contents *contents;
    Client *client;
    uint64_t ino;
    unsigned references; /* under the table's lock */
    GList link;

    /* Held for anything but reading and writing, and while waiting for the manager. */
    GMutex control;
    unsigned opens, writers;
    uint64_t open_seq; /* of its Open, while that might be taken back */
    bool superseded;
    bool fresh; /* it is staged, and has not been committed since it was last opened for writing */
    uint32_t reserved_site; /* for site_table_correct_bytes() */
    uint64_t cut_offset;
    GArray *full_sites; /* those that have had no room for the bytes at `cut_offset` */
    bool reclaimed;     /* since they were first tried */
    unsigned failures;  /* counts the changes that turned out to have failed after they were acknowledged */
    int failure_code;

    /* Read-locked for I/O, and write-locked to change these. */
    GRWLock shape;
    GByteArray *memory;
    Extents *extents;
    uint64_t shapes; /* counts the changes of either */
    bool staged;
    uint64_t changed_from, changed_to; /* what has been staged and not committed */
    bool appended;                     /* all of that; else none of it */

    /* Held only briefly. */
    GMutex state;
    uint64_t handle; /* 0 until there is a hold */
    bool write_hold, pinned;
    int direct_fd;
    Location location;
    GArray *tags; /* of the replicas in use, if it has several extents */
    uint64_t size, blocks;
    Attr last_heard;
    bool limited; /* by a quota, to the allowance */
    uint64_t allowance;
    uint64_t version; /* differs whenever the bytes may have been changed by somebody else */
    bool dirty, truncated;
    bool unsure;      /* a change failed part of the way, so only the sites know its size */
    uint64_t changes; /* counts what made it dirty */
    bool outdated;    /* the catalog has a later generation */
    int64_t mtime_ns, changed_ns;
    struct stat observed;
    int64_t observed_ns;
    bool racy; /* a write just after the last look could have left the object's time as it was */
    GArray *lock_owners;
    bool locks_lost;
} Content;

#define CONTENT_CONTROL(content) g_autoptr(GMutexLocker) control = g_mutex_locker_new(&(content)->control)
#define CONTENT_STATE(content) g_autoptr(GMutexLocker) state = g_mutex_locker_new(&(content)->state)

/* client/file/contents.c: the table. */

struct Contents {
    Client *client;
    bool coarse_times; /* this kernel may give two writes with a look between them the same time */
    int closing_files; /* atomic: open files whose locks the manager knows as `closing` */
    GMutex lock;
    GHashTable *current;   /* by inode number */
    GQueue all;            /* superseded ones too */
    uint64_t last_handle;  /* atomic */
    int64_t memory_bytes;  /* atomic */
    GHashTable *lingering; /* each with a reference */
    GCond lingered;
    int64_t linger_us;
};

/* The file's content, new if it has none or with `create` unset NULL. Give it back with content_unref(). */
Content *contents_find(Contents *contents, uint64_t ino, bool create);
void content_unref(Content *content);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Content, content_unref)

/* Call with its control. */
void content_supersede(Content *content);

/* Has content_close_idle() called on it now and then, until that returns true. Call with its control. */
void content_linger(Content *content);

uint64_t contents_new_handle(Contents *contents);

/* Adds to the count of bytes that open files have in memory, and returns it. */
uint64_t contents_count_memory(Contents *contents, int64_t bytes);

/* client/file/content_open.c: holds and shapes. Call these with the content's control. */

/* What an Open, or the cache, says of a file. */
typedef struct {
    Attr attr;
    const Atlas__Result *result; /* NULL from the cache */
} Opened;

/* Takes or renews the hold. */
bool content_ask(Content *content, Atlas__Open *open, Opened *opened, Arena *arena, GError **error);

/* Takes the bytes that `opened` describes, dropping whatever was cached of older ones. */
bool content_attach(Content *content, const Opened *opened, bool write, GError **error);

/* Takes note of the replicas that its extents now use. Call with its shape write-locked, and its state. */
void content_follow_extents(Content *content);

/* Makes a new file and opens it for writing. */
bool content_create(Content *content, const NewInode *inode, uint64_t size_hint, Attr *attr, GError **error);

/* Tells placement how large a file that it placed here turned out to be. */
void content_correct_placement(Content *content, uint64_t size);

/* Brings the content up to date with the file, and makes sure that it is held. With `discard`, the caller is
 * about to truncate it to nothing. Fails with ESTALE if it has to be superseded, and with EBUSY if it is to
 * be tried again, without the control, once the file has been moved. */
bool content_open(Content *content, bool write, bool discard, GError **error);

/* Moves a staged content to a replica. */
bool content_unstage(Content *content, GError **error);

/* Gives a content that was read into memory its replica, waiting for the file to be sent if it has to. */
bool content_attach_replica(Content *content, GError **error);

uint64_t content_version_of(const Location *location);

/* Lets go of what no open needs any more. Returns false if something can still write to it. */
bool content_close_idle(Content *content);

/* client/file/failover.c. Call with the content's control. */

/* How far one read has got with its troubles. Start it zeroed, and set `shapes` at each attempt. */
typedef struct {
    uint64_t shapes;
    unsigned attempts;
    bool started_again;
    bool ends_early; /* and that is as it should be */
} Failover;

/* For a read that failed at `offset` with `*cause`, or if that is NULL ended there too early. Says whether to
 * try again, and if not sets `*error`. Clears `*cause`. */
bool content_fail_over(Content *content, Failover *failover, uint64_t offset, GError **cause, GError **error);

/* client/file/overflow.c. Call these with the content's control, except the two that say otherwise. */

#define CONTENT_NO_OFFSET UINT64_MAX
/* The offset of an append. */
#define CONTENT_END (UINT64_MAX - 1)

/* For a call that failed with `*cause` while the content had these `shapes`. If its site is full, continues
 * the file on another from `offset`, or from an earlier write that was refused late. An append that was
 * refused because the file ends in another extent is made there. Says whether to make the
 * call again, and if not sets `*error`. Clears `*cause`. */
bool content_overflow(Content *content, uint64_t shapes, uint64_t offset, GError **cause, GError **error);

/* As file_cut(). */
bool content_cut(Content *content, uint64_t start, uint32_t site, GError **error);

/* Fails with EDQUOT if the file may not grow to `size`. */
bool content_allow(Content *content, uint64_t size, GError **error);
/* These need no lock. Whether it may without asking; and what the manager has said of that. */
bool content_fits(Content *content, uint64_t size);
void content_note_allowance(Content *content, const Atlas__Result *result);

/* client/file/content_io.c: bytes. */

/* These take the locks that they need. */
ssize_t content_read(Content *content, void *buffer, size_t size, uint64_t offset, GError **error);
/* As file_write(). */
bool content_write(Content *content, const void *data, size_t size, uint64_t *offset, bool append,
                   GError **error);

/* These need its control. */
bool content_truncate(Content *content, uint64_t size, GError **error);
/* A call that changes the object in place. */
bool content_alter(Content *content, Atlas__ObjectCall call, GError **error);
/* Any call, continuing on another site if need be. */
bool content_call(Content *content, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error);
/* Reports what has been written. With `certainly`, also what may have been. */
bool content_commit(Content *content, bool certainly, GError **error);

/* These look for the kernel's writes, from now on and since the last look. Call with its state. */
void content_start_observing(Content *content);
void content_observe(Content *content);
