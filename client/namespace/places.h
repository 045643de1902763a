/* Where bytes lie, and the policy that decides it, for those who schedule work by that. Thread-safe. */
#pragma once

#include "client/types.h"
#include "placement/policy.h"

/* From `start` up to the start of the next, or to the end. */
typedef struct {
    uint64_t start;
    uint32_t sites[POLICY_MAX_REPLICAS]; /* then zeros */
} Stretch;

/* The stretches of a file, in order, or NULL. It has none if it has never been on a site. Leases do not cover
 * replicas, so the manager is asked unless the attributes are `fresh` from it. */
GArray *places_of_file(Client *client, const Attr *attr, bool fresh, GError **error);

/* The host of a site's agent, or NULL. The caller frees it. */
char *places_host(Client *client, uint32_t site);

/* The policy in force in a directory, in `arena`. */
bool places_policy(Client *client, uint64_t dir, Policy *policy, Arena *arena, GError **error);
