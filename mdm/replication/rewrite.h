/* Copy and switch: the one way in which the manager gives stored bytes a new place or a new form. Moving,
 * splitting, organising, packing and extracting are all rewrites.
 *
 * A rewrite reads sources, which are objects or files, and makes pending replicas. It has four steps:
 *
 *   1. Plan. One read transaction finds the sources and notes their state.
 *   2. Fill. The pending replicas are recorded durably as being copied, and sites then write and sync them.
 *   3. Switch. A durable transaction checks that each source is as it was planned, makes its pending replicas
 *      live, and retires what they replace.
 *   4. Clean up. Pending replicas that have not become live are retired, so that the reaper removes them.
 *
 * These invariants follow:
 *
 *   - No site is given a path before the catalog has a row for it, so a crash leaves no file behind for good.
 *   - No source is touched before the switch, so a crash or a full disk costs only the new replicas.
 *   - Clients are never locked out. A write between the plan and the switch calls off that source's switch.
 *   - A process that has the file open still sees what is written to it afterwards: see SourceRule. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/namespace/change.h"

/* What must hold of a source at its switch. */
typedef enum {
    /* The object has not been written, and nobody has it open for writing. Readers may have it open, so the
     * switch must keep their replica, or retire it with its generation so that a write revives it. */
    SOURCE_OBJECT_UNCHANGED,
    /* The file leaves its object for good. rewrite_file_unchanged() holds, and nobody has it open at all,
     * unless the object is a pack, which is never written. It is not in a home. */
    SOURCE_FILE_UNUSED,
    /* The file has the same bytes of the same pack. If it has an object of its own, it keeps that, and the
     * copy is only a snapshot: it is enough that the object is the same. */
    SOURCE_FILE_IN_PLACE
} SourceRule;

typedef struct {
    const ObjectInfo *object;   /* as it was planned; NULL for a place in the array that is not used */
    const ReplicaInfo *replica; /* the one that is read */
    Attr file;                  /* as it was planned, under the rules for files */
    bool ready;                 /* to be switched; set it by the end of the fill */
    /* The outcome. Neither is set if it was not ready, or the rewrite failed for another reason. */
    bool switched, changed;
} Source;

typedef struct {
    NewReplica row;
    ProtobufCBinaryData path; /* set by rewrite_record() */
    int64_t mtime_ns;         /* as its site reports it after the fill */
} PendingReplica;

/* Each function is given the rewrite's context. */
typedef struct {
    /* Sets the rewrite's sources. If there are none, the rewrite ends there. */
    CatalogWork plan;
    /* Calls rewrite_record() and has sites write the replicas, as many times as it needs. */
    bool (*fill)(void *context, GError **error);
    /* May be NULL. Starts each transaction of the switch, which is for the sources from `first` up to `end`.
     */
    bool (*begin_switch)(Change *change, void *context, size_t first, size_t end, GError **error);
    /* Switches one source that is ready and meets the rule. Under the rules for files, `file` is as it is
     * now. It may decline by setting the source's `changed`. A failure undoes the whole transaction. Like any
     * ChangeWork, it may be run again. */
    bool (*switch_source)(Change *change, void *context, size_t index, Attr *file, GError **error);
    SourceRule rule;
    size_t sources_per_commit; /* or 0 to switch all in one transaction */
    /* The names of its fault points (base/fault.h), or NULL. Omitting `check` leaves out the rule. */
    struct {
        const char *recording, *filled, *switching, *switched, *check;
    } faults;
} RewriteOps;

/* Start it zeroed but for the first four fields. The arena must outlive it. */
typedef struct {
    Manager *manager;
    Arena *arena;
    const RewriteOps *ops;
    void *context;

    Source *sources;
    size_t source_count;

    /* These are the driver's. */
    unsigned commits; /* transactions of the switch so far */
    PendingReplica **pending;
    size_t pending_count;
    size_t activated, activating; /* how many are live, without and with the transaction under way */
} Rewrite;

/* A source that has changed is no failure. */
bool rewrite_run(Rewrite *rewrite, GError **error);

/* The same for at most one source. Fails with ETXTBSY if that has changed, whatever else went wrong. */
bool rewrite_run_single(Rewrite *rewrite, GError **error);

/* For the fill. Takes consecutive numbers for new objects, and returns the first, or 0 on failure. */
uint64_t rewrite_take_ids(Rewrite *rewrite, size_t count, GError **error);

/* For the fill. Records an array of replicas, which must last as long as the rewrite, and sets their paths.
 */
bool rewrite_record(Rewrite *rewrite, PendingReplica *replicas, size_t count, GError **error);

/* For the switch. Makes a replica live. Fails with EIO if its row has gone, as it does with its site. */
bool rewrite_activate(Rewrite *rewrite, Store *store, const PendingReplica *replica, GError **error);

/* Whether the source's file is as it was planned, on a replica that has not moved, and is not open for
 * writing. Sets `*file` to how it is now. */
bool rewrite_file_unchanged(Store *store, const Source *source, Attr *file);
