/* Extents, objects and replicas as rows of the catalog.
 *
 * Every live replica of an object has the same bytes. An object is sealed, which gives it a checksum,
 * once it is closed and synced. Only a sealed object has more than one live replica.
 * Chunks outlive a write to their file, but are outdated until its site has found their rows still there.
 *
 * A file that lies in a pack has no extent, so nothing here that changes a file's objects can reach the pack:
 * see mdm/catalog/packs.h. */
#pragma once

#include "geo/box.h"
#include "mdm/store/store.h"
#include "proto/attr.h"

typedef struct {
    uint32_t site, tag;
    ProtobufCBinaryData path;
    bool adopted;        /* it lies among users' files */
    bool borrowed;       /* and is never written or removed */
    int64_t mtime_ns;    /* as its site gave it when its bytes were last known, or 0 */
    int64_t verified_ns; /* when its checksum was last computed, or 0 */
    uint32_t stands_for; /* the site whose lost or damaged replica it stands in for, or 0 */
} ReplicaInfo;

typedef struct {
    uint64_t id, generation;
    uint64_t ino; /* the file that it holds or is derived from; of a pack, its own number */
    uint64_t size;
    uint64_t stored_bytes; /* fewer, if it has holes */
    uint64_t start;
    bool bounded;        /* another extent follows it, so bytes past its size mean nothing */
    bool chunk, pack;    /* a run of bricks is a chunk too */
    bool bricks;         /* from a walk: it is a run of them, or part of a canvas */
    GeoBox box;          /* from a walk: where a chunk's rows or pixels lie */
    uint32_t pack_start; /* from objects_of_file(): where the file starts in a pack */
    bool being_written;
    uint32_t wanted_site; /* where it had been moved to before a late write undid that, or 0 */
    uint32_t home_site;   /* whose station may be writing its replica there, or 0 */
    int64_t changed_ns;
    ProtobufCBinaryData checksum; /* empty until sealed */
    ReplicaInfo *live, *damaged, *stale;
    size_t live_count, damaged_count, stale_count;
} ObjectInfo;

Location objects_locate(Store *store, uint64_t ino);

/* Adds every extent and live replica to a file's attributes. */
void objects_to_wire(Store *store, Atlas__Attr *wire, Arena *arena);

/* Returns false if there is no such object. */
bool objects_load(Store *store, uint64_t object, ObjectInfo *info, Arena *arena);

bool objects_exists(Store *store, uint64_t object);

/* When it was last written, or 0 if there is no such object. */
int64_t objects_changed_ns(Store *store, uint64_t object);

uint64_t objects_count_extents(Store *store, uint64_t ino);

/* Those of a file's extents, in order, or its pack. */
ObjectInfo *objects_of_file(Store *store, uint64_t ino, size_t *count, Arena *arena);

/* The object of the extent that has the file's byte at `offset`, or 0. */
uint64_t objects_at(Store *store, uint64_t ino, uint64_t offset);

/* The offsets below `end` at which one extent of a file follows another, as uint64_t in order. */
GArray *objects_boundaries(Store *store, uint64_t ino, uint64_t end);

/* The sites of an object's live replicas, as uint64_t in ascending order. */
GArray *objects_live_sites(Store *store, uint64_t object);

/* Its live replica on `site`, or NULL. */
const ReplicaInfo *objects_replica_on(const ObjectInfo *object, uint32_t site);

/* Fails with EIO, saying why, if it has no live replica. */
bool objects_check_live(const ObjectInfo *object, GError **error);

/* Whether it is still as `before`, and not open for writing. */
bool objects_unchanged(Store *store, const ObjectInfo *before);

/* The path in a replica's row, or the usual one where that is empty. */
ProtobufCBinaryData objects_path(ProtobufCBinaryData stored, uint64_t object, uint32_t tag, Arena *arena);

/* Makes the new object at `location` the part of a file from `start` up to the next extent, or the end.
 * Returns false if its number is taken. */
bool objects_add_extent(Store *store, uint64_t ino, uint64_t start, const Location *location, uint64_t size);

/* The same for the whole of a file that has none, at `attr->location`. */
bool objects_attach(Store *store, const Attr *attr);
/* The same for an array of Attr. If it returns false, the caller undoes it. */
bool objects_attach_all(Store *store, const GPtrArray *files);

/* Gives a new object that was copied from sealed bytes its checksum, and its time unless that is 0. */
void objects_set_sealed(Store *store, uint64_t object, ProtobufCBinaryData checksum, int64_t changed_ns);

/* One that is not sealed keeps its `wanted_site`, unless `even_unsealed` is set. */
void objects_clear_wanted_site(Store *store, uint64_t object, bool even_unsealed);

/* Gives a file's objects, or its place in a pack, to one that has none. */
void objects_transfer(Store *store, uint64_t from, uint64_t to);

/* These take objects away, and retire their replicas. */

/* All of a file's, and what was derived from them. */
void objects_detach(Store *store, uint64_t ino);
void objects_drop_pack(Store *store, uint64_t pack);
void objects_drop_derived(Store *store, uint64_t ino);
/* The chunks of the segments from `first` on. */
void objects_drop_segments(Store *store, uint64_t ino, uint64_t first);
/* Those of the extents that start from `first` to `last`. The extent before them takes their place. */
void objects_drop_extents(Store *store, uint64_t ino, uint64_t first, uint64_t last);

/* Whether the replica at `location` has the bytes of the file's current generation, retired or not. */
bool objects_replica_is_current(Store *store, const Attr *attr, const Location *location);

/* Spreading a file replaces its one object by several, while a kernel may still read the old one in
 * passthrough. These keep that reader whole, as a retired replica's generation does after a move. */

/* Takes the file's one object away, in favour of extents that will start with the object `successor`. */
void objects_retire_whole(Store *store, const ObjectInfo *whole, uint64_t successor);
/* Whether the replica at `location` is such an object, and the file has not changed since. */
bool objects_whole_is_current(Store *store, const Attr *attr, const Location *location);
/* Makes it the file's only object again, and sets `attr->location`. That must be durable before it is
 * written. */
void objects_revive_whole(Store *store, Attr *attr, const Location *location);

/* Whether each extent after the first has a live replica among `tags`. */
bool objects_rest_is_current(Store *store, const Attr *attr, const uint32_t *tags, size_t count);

/* Records that the file is being written, as the generation at `attr->location`. Its objects are unsealed,
 * and each keeps one live replica: the first the one at that location, the others the one among `tags`.
 * Returns true if that must be durable before a byte changes, lest a crash bring back a checksum or a replica
 * that no longer holds. */
bool objects_modify(Store *store, const Attr *attr, const uint32_t *tags, size_t count);
/* The same, with the tags of all the file's live replicas. */
bool objects_modify_live(Store *store, const Attr *attr);

/* Records what a station says of its replica of an object of the file `ino`. If the station has `written` it,
 * that is the object's one live replica, and the object is unsealed. */
void objects_follow_station(Store *store, uint64_t ino, const Location *replica, uint64_t size, bool written);
