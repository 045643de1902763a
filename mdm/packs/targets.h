/* The fill of a rewrite (mdm/replication/rewrite.h) that makes new objects, on as many sites as hold what
 * they replace. A target is one such site, which gets a replica of each of the objects. */
#pragma once

#include "mdm/replication/rewrite.h"
#include "placement/policy.h"
#include "proto/site.pb-c.h"

typedef struct {
    uint32_t site;
    /* Each has an element for each object. */
    PendingReplica *replicas;
    Atlas__Sealed *const *outcomes;
} Target;

typedef struct {
    Rewrite *rewrite;
    /* Has the site write its replicas, and sets the outcomes. If it leaves them NULL, there was nothing to
     * write, and no further site is asked. It is given the rewrite's context. */
    bool (*write)(void *context, Target *target, GError **error);
    bool pack;
    size_t object_count;
    uint64_t bytes;
    size_t copies;
    uint32_t wanted[POLICY_MAX_REPLICAS]; /* sites to use first, or zeros */
    bool only_wanted;
    uint64_t like; /* the file or pack whose policy says where else they may go */

    /* Set by targets_fill(). */
    uint64_t first_object; /* the others follow it */
    Target written[POLICY_MAX_REPLICAS];
    size_t written_count;
} Targets;

/* Wants the sites of the object's replicas. */
void targets_want_like(Targets *targets, const ObjectInfo *object);

/* Tries another site for each that fails. */
bool targets_fill(Targets *targets, GError **error);

/* What the first site that failed to write the object said, or NULL. */
const Atlas__Sealed *targets_failure(const Targets *targets, size_t index);

/* rewrite_activate() for each replica of the object. */
bool targets_activate(const Targets *targets, Store *store, size_t index, GError **error);
