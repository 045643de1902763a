/* An inode's attributes, and the rules by which operations change them. The manager and a client that
 * holds an exclusive lease both apply these, and must reach the same result. */
#pragma once

#include "proto/message.h"
#include "proto/ops.pb-c.h"

#include <sys/stat.h>

#define ROOT_INO ((uint64_t)1)
/* Inode and object numbers stay below this, which leaves a client the top bits for its own use. */
#define MAX_ID ((uint64_t)1 << 48)
/* Each station has a block of numbers between this and twice this. The manager's own stay below it. */
#define FIRST_STATION_ID (MAX_ID / 4)
#define STATION_IDS ((uint64_t)1 << 32)
/* The most that the changes in one batch of a station's may unpack to. */
#define MAX_HOME_BATCH_BYTES (256 << 20)
#define MAX_NAME_BYTES 255
#define MAX_TARGET_BYTES 4095
#define MAX_LINKS 65000
#define BLOCK_BYTES 512
#define DIRECTORY_BYTES 4096

enum {
    MAX_SPARES = 2,
    MAX_EXTENTS = 1024
};

/* Where a regular file's bytes are: the object of its first extent, and live replicas of that. */
typedef struct {
    uint64_t object;     /* 0 for a file that has none yet */
    uint64_t generation; /* all objects of a file have the same */
    uint32_t site;       /* 0 if it has no live replica */
    uint32_t tag;
    struct {
        uint32_t site, tag;
    } spares[MAX_SPARES]; /* the next ones, then zeros */
    bool irregular; /* it has more extents or replicas, or a path of its own: only Atlas__Attr says it all */
    bool tile;      /* it lies with its group */
    uint32_t pack_start; /* where its bytes start, if the object is a pack; otherwise 0 */
} Location;

typedef struct {
    uint64_t ino;
    uint32_t mode, uid, gid, nlink;
    uint64_t rdev, size, blocks;
    int64_t atime_ns, mtime_ns, ctime_ns;
    int64_t btime_ns, dated_ns; /* see Atlas__Attr */
    uint64_t parent;
    uint64_t home; /* the home directory that it is, or lies in; or 0 */
    uint32_t xattrs;
    Location location;
} Attr;

Attr attr_from_wire(const Atlas__Attr *wire);
/* Of an irregular file, the extents are left for the caller to add. */
Atlas__Attr *attr_to_wire(const Attr *attr, Arena *arena);

Atlas__Placed location_to_placed(const Location *location);
/* That of a new object. */
Location location_from_placed(const Atlas__Placed *placed);
/* Whether they are the same bytes of the same object, whatever its replicas. */
bool location_same_bytes(const Location *a, const Location *b);
/* Whether `replica` is the first replica of `location` or one of its spares. */
bool location_includes(const Location *location, const Location *replica);
void location_add_replica(Location *location, uint32_t site, uint32_t tag);

/* How many bytes of a file of `size` lie in the extent from `start`, whose `length` is 0 if it is the last.
 */
uint64_t extent_share(uint64_t start, uint64_t length, uint64_t size);

/* The blocks of a file that lies in a pack. */
uint64_t attr_packed_blocks(uint64_t size);

bool ids_contain(const uint32_t *ids, size_t count, uint32_t id);

/* Fails for a name that no directory can hold. */
bool name_check(ProtobufCBinaryData name, GError **error);

/* The inode that `make` creates in `dir`, with no name and no object yet. */
Attr attr_make(const Atlas__Make *make, const Attr *dir, int64_t time_ns);

/* `attr` gains or loses a name in `dir`. */
void attr_link(Attr *attr, Attr *dir, int64_t time_ns);
void attr_unlink(Attr *attr, Attr *dir, int64_t time_ns);

void attr_set(Attr *attr, const Atlas__SetAttr *set, int64_t time_ns);
/* Sets the times for a write that was made at `time_ns`. A modification time that was set since then stays.
 */
void attr_note_write(Attr *attr, int64_t mtime_ns, int64_t time_ns);
void attr_update(Attr *attr, const Atlas__Update *update, int64_t time_ns);

/* Whether `attr` may be removed by rmdir(2), or else by unlink(2), emptiness aside. */
bool attr_check_removal(const Attr *attr, bool as_directory, GError **error);

/* Whether a user has all of the rights in `needed`, which is made of S_IROTH, S_IWOTH and S_IXOTH. */
bool attr_permits(const Attr *attr, uint32_t needed, uint32_t uid, const uint32_t *gids, size_t gid_count);
