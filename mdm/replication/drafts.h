/* New objects on their way: made on as many sites as what they replace, before any file is given them.
 *
 * Each replica is recorded durably as being copied before its first byte is written, so a crash at any step
 * leaves only files that the reaper removes. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/core/manager.h"
#include "placement/policy.h"
#include "proto/site.pb-c.h"

/* The objects on one site. They have the same tag. */
typedef struct {
    uint32_t site, tag;
    Atlas__Sealed *const *outcomes; /* for each object */
} Draft;

typedef struct Drafts Drafts;
struct Drafts {
    Manager *manager;
    Arena *arena;
    size_t count; /* of objects */
    uint64_t bytes;
    bool pack;
    size_t copies;
    uint64_t like;                        /* the file or pack whose policy says where else they may go */
    uint32_t wanted[POLICY_MAX_REPLICAS]; /* sites to use first, or zeros */
    bool only_wanted;
    /* Has the site write them, and fills in the outcomes. If it leaves them NULL, no further site is asked.
     */
    bool (*make)(Drafts *drafts, Draft *draft, GError **error);
    void *context;

    uint64_t first; /* the number of the first object, which the others follow */
    Draft made[POLICY_MAX_REPLICAS];
    size_t made_count;
};

/* Wants the sites of the object's replicas. */
void drafts_want_like(Drafts *drafts, const ObjectInfo *object);

/* Tries another site for each that fails. Call drafts_end() afterwards, whatever it returns. */
bool drafts_make(Drafts *drafts, GError **error);

ProtobufCBinaryData drafts_path(const Drafts *drafts, const Draft *draft, size_t index);

/* What the first site that failed to make the object said, or NULL. */
const Atlas__Sealed *drafts_failure(const Drafts *drafts, size_t index);

/* Makes the object's replicas live. Fails if one of their sites has been removed. */
bool drafts_adopt(const Drafts *drafts, Store *store, size_t index, GError **error);

/* Retires those that were not adopted. */
void drafts_end(const Drafts *drafts);
