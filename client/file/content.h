/* A Content is what this client knows of the bytes of one open file. All opens of the file share it, and
 * it has one hold at the manager. This header is for the files of this folder: client/file/files.h is the
 * interface.
 *
 * The bytes of a content are in one of two places:
 *
 *   in memory   The file is empty, or is small and belongs on a distant site. While no other client can
 *               have seen it, it is private and may be staged: it is written in memory, and committed
 *               whole through the journal, as a new object. It moves to a site when it grows or stops
 *               being private.
 *   on sites    The file is written in place by this process, or by the kernel once it is pinned for
 *               passthrough.
 *
 * A content follows its file to whichever replica is current, until it is pinned or held for writing. From
 * then on it keeps its replica. If that stops being current, the content is superseded, and later opens
 * get a new content.
 *
 * Writes are committed at each close and fsync, which means that the new size and time are reported to the
 * manager. The kernel's writes do not pass through here, so they are inferred from the object's size and
 * time. A shared mapping can write even after the last close. The content then lingers, and keeps its hold
 * until the kernel says that no writer is left. */
#pragma once

#include "base/budget.h"
#include "base/locks.h"
#include "client/file/contents.h"
#include "client/objects/extents.h"
#include "client/session/home.h"

#include <sys/stat.h>

/* Who has the file open. The lock is held for anything but reading and writing, and while waiting for the
 * manager, so it makes opens, closes, commits and syncs take turns. */
typedef struct {
    GMutex lock;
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
} OpenState;

/* Where the bytes are. The lock is read-locked for I/O, and write-locked to change a field. Whoever replaces
 * `memory` or `extents` holds all three locks, so any one of them is enough to look at those pointers. */
typedef struct {
    GRWLock lock;
    GByteArray *memory;
    Extents *extents;
    uint64_t
        serial; /* counts the changes of either, so that a call that failed can tell if it is out of date */
    bool staged;
    uint64_t changed_from, changed_to; /* what has been staged and not committed */
    bool appended;                     /* all of that; else none of it */
} Backing;

/* The hold, and what has been written under it. The lock is held only briefly, and never while waiting. */
typedef struct {
    GMutex lock;
    uint64_t handle; /* 0 until there is a hold */
    bool at_home;    /* the hold is at this client's station: see client/session/home.h */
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
} WriteState;

typedef struct {
    Contents *contents;
    Client *client;
    uint64_t ino;
    unsigned references; /* under the table's lock */
    GList link;
    OpenState open;
    Backing backing;
    WriteState state;
} Content;

/* Each holds its lock until the end of the scope. Take them in this order. */
#define LOCK_OPEN(content) g_autoptr(GMutexLocker) open_locker = g_mutex_locker_new(&(content)->open.lock)
#define READ_LOCK_BACKING(content) \
    g_autoptr(GRWLockReaderLocker) backing_locker = g_rw_lock_reader_locker_new(&(content)->backing.lock)
#define WRITE_LOCK_BACKING(content) \
    g_autoptr(GRWLockWriterLocker) backing_locker = g_rw_lock_writer_locker_new(&(content)->backing.lock)
#define LOCK_STATE(content) g_autoptr(GMutexLocker) state_locker = g_mutex_locker_new(&(content)->state.lock)

/* client/file/contents.c: the table. */

struct Contents {
    Client *client;
    bool coarse_times; /* this kernel may give two writes with a look between them the same time */
    int closing_files; /* atomic: open files whose locks the manager knows as `closing` */
    GMutex lock;
    GHashTable *current;   /* by inode number */
    GQueue all;            /* superseded ones too */
    uint64_t last_handle;  /* atomic */
    Account memory;        /* of every Backing */
    GHashTable *lingering; /* each with a reference */
    GCond lingered;
    int64_t linger_us;
};

/* The file's content, new if it has none or with `create` unset NULL. Give it back with content_unref(). */
Content *contents_find(Contents *contents, uint64_t ino, bool create);
void content_unref(Content *content);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Content, content_unref)

/* These two need its OpenState locked. */
void content_supersede(Content *content);
/* Has content_close_idle() called on it now and then, until that returns true. */
void content_linger(Content *content);

uint64_t contents_new_handle(Contents *contents);

/* client/file/content_open.c: holds and backing. Call these with the OpenState locked. */

/* What an Open, or the cache, says of a file. */
typedef struct {
    Attr attr;
    const Atlas__Result *result; /* NULL from the cache */
} Opened;

/* Takes or renews the hold. `open` is NULL for a plain one for reading. */
bool content_ask(Content *content, Atlas__Open *open, Opened *opened, Arena *arena, GError **error);

/* Takes the bytes that `opened` describes, dropping whatever was cached of older ones. */
bool content_attach(Content *content, const Opened *opened, bool write, GError **error);

/* Takes note of the replicas that its extents now use. Call with all three locks. */
void content_follow_extents(Content *content);

/* Makes a new file and opens it for writing. */
bool content_create(Content *content, const NewInode *inode, uint64_t size_hint, Attr *attr, GError **error);

/* Tells placement how large a file that it placed here turned out to be. */
void content_correct_placement(Content *content, uint64_t size);

/* Brings the content up to date with the file, and makes sure that it is held. With `discard`, the caller is
 * about to truncate it to nothing. Fails with ESTALE if it has to be superseded, and with EBUSY if it is to
 * be tried again, without the lock, once the file has been moved. */
bool content_open(Content *content, bool write, bool discard, GError **error);

/* Moves a staged content to a replica. */
bool content_unstage(Content *content, GError **error);

/* Gives a content that was read into memory its replica, waiting for the file to be sent if it has to. */
bool content_attach_replica(Content *content, GError **error);

uint64_t content_version_of(const Location *location);

/* Lets go of what no open needs any more. Returns false if something can still write to it. */
bool content_close_idle(Content *content);

/* client/file/failover.c. Call with the OpenState locked. */

/* How far one read has got with its troubles. Start it zeroed, and set `serial` at each attempt. */
typedef struct {
    uint64_t serial;
    unsigned attempts;
    bool started_again;
    bool ends_early; /* and that is as it should be */
} Failover;

/* For a read that failed at `offset` with `*cause`, or if that is NULL ended there too early. Says whether to
 * try again, and if not sets `*error`. Clears `*cause`. */
bool content_fail_over(Content *content, Failover *failover, uint64_t offset, GError **cause, GError **error);

/* client/file/overflow.c. Call these with the OpenState locked, except the two that say otherwise. */

#define CONTENT_NO_OFFSET UINT64_MAX
/* The offset of an append. */
#define CONTENT_END (UINT64_MAX - 1)

/* For a call that failed with `*cause` while the content had this `serial`. If its site is full, continues
 * the file on another from `offset`, or from an earlier write that was refused late. An append that was
 * refused because the file ends in another extent is made there. Says whether to make the
 * call again, and if not sets `*error`. Clears `*cause`. */
bool content_overflow(Content *content, uint64_t serial, uint64_t offset, GError **cause, GError **error);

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

/* These need the OpenState locked. */
bool content_truncate(Content *content, uint64_t size, GError **error);
/* A call that changes the object in place. */
bool content_alter(Content *content, Atlas__ObjectCall call, GError **error);
/* Any call, continuing on another site if need be. */
bool content_call(Content *content, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error);
/* Reports what has been written. With `certainly`, also what may have been. */
bool content_commit(Content *content, bool certainly, GError **error);

/* These look for the kernel's writes, from now on and since the last look. They need the WriteState. */
void content_start_observing(Content *content);
void content_observe(Content *content);
