/* One change to the namespace, inside a write transaction.
 *
 * An operation loads and saves inodes through these functions, which note the directories whose leases
 * cover what it read and wrote, and fill in its result. Whoever runs it then calls change_claim(), and
 * undoes it if a lease is in the way. */
#pragma once

#include "mdm/catalog/inodes.h"
#include "mdm/core/manager.h"
#include "mdm/sites/link_table.h"

typedef struct {
    Manager *manager;
    Store *store;
    Arena *arena;
    const char *client; /* its name, for incidents */
    Position position;  /* the client's */
    Claim claim;
    GArray *claimed;
    bool durable;
    bool unseen;       /* the manager's own, so its result is not filled in */
    bool writes_homes; /* it is a station's, or a recovery's */
    bool trespassed;   /* it has changed a name in a home all the same */
    GArray *stations;  /* the sites whose stations are to take new terms before the caller is answered */

    /* The events to publish once it is committed (mdm/core/events.h), beside the claimed directories. */
    GArray *files;        /* the keys of EVENT_FILES */
    GArray *to_replicate; /* the keys of EVENT_REPLICAS */
    unsigned rescans;     /* the kinds of event for which it has too many keys to list */
    bool by_packer;       /* the packer need not hear of its own work */

    /* Of the operation under way. */
    int64_t time_ns;
    Atlas__Result *result;
    GArray *offers;  /* directories that the session may be given an exclusive lease on */
    GArray *charges; /* for mdm/namespace/quotas.h */
} Change;

void change_init(Change *change, Manager *manager, uint64_t session, const char *client, Arena *arena);
void change_clear(Change *change);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Change, change_clear)

/* Starts an operation. */
void change_start(Change *change, Store *store, int64_t time_ns, bool delegated);

/* Ends it. If it failed, it changed nothing but still rests on what it read. Returns false if it has to
 * be undone and tried again after leases_wait(). */
bool change_claim(Change *change, bool succeeded);

/* Runs `work` with catalog_write(), again and again while it fails with EINPROGRESS. */
bool change_run(Change *change, CatalogWork work, void *context, GError **error);

/* Runs `work` as one operation of the manager's own. It may be run several times, of which the last counts.
 * Use inode_load() where nothing rests on what clients have pending. It fails with EROFS if the work has
 * changed a name in a home. */
typedef bool (*ChangeWork)(Change *change, void *context, GError **error);
bool change_perform(Manager *manager, ChangeWork work, void *context, Arena *arena, GError **error);

bool change_load(Change *change, uint64_t ino, Attr *attr, GError **error);
bool change_load_directory(Change *change, uint64_t ino, Attr *attr, GError **error);

/* Fails with EROFS if the inode is in a home that this change may not write. */
bool change_check_writable(const Change *change, const Attr *attr, GError **error);

/* Saves an inode that has changed. A directory with no name is deleted; anything else is left to the reaper.
 */
void change_save(Change *change, const Attr *attr);
/* For an inode whose own row stays the same, but whose replica or generation does not. */
void change_touch(Change *change, const Attr *attr);
/* The same, by number, if there is such an inode; or for every file of a pack. */
void change_touch_file(Change *change, uint64_t ino);
/* Only puts it in the result. */
void change_show(Change *change, const Attr *attr);

/* Gives a name in `dir` to `attr`, or takes it away, and updates both. The caller saves them. */
void change_link(Change *change, Attr *dir, ProtobufCBinaryData name, Attr *attr);
void change_unlink(Change *change, Attr *dir, ProtobufCBinaryData name, Attr *attr);

/* The part of change_link() that is left once the rows have been written. */
void change_note_link(Change *change, uint64_t dir, ProtobufCBinaryData name, const Attr *attr);

/* Takes away every name of a file, and saves the directories. The caller saves the file. */
void change_unlink_all(Change *change, Attr *attr);

/* Makes a directory in `dir`, with the permissions and owner of `like`, and saves both. */
Attr change_make_directory(Change *change, Attr *dir, ProtobufCBinaryData name, const Attr *like);

/* Whether the session holds an exclusive lease on the directory. */
bool change_is_own(const Change *change, uint64_t dir);
