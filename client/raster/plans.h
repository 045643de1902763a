/* Asking the manager for the plan of a view. */
#pragma once

#include "client/types.h"
#include "dcm/view/steps.h"

typedef struct {
    uint32_t uid;
    const uint32_t *gids;
    size_t gid_count;
} Caller;

/* What a view asks of one site. */
typedef struct {
    uint32_t site;
    uint64_t chunks, scans;
    uint64_t bytes;      /* of those */
    uint64_t bytes_read; /* once the stripes that cannot match are left out */
} SiteCost;

/* The element of an array of them that is for `site`, added if need be. */
SiteCost *plans_cost_of(GArray *costs, uint32_t site);

/* It refers to its arguments. */
Atlas__ViewRequest plans_request(const Client *client, uint64_t dir, const char *name, const Caller *caller);

/* Sends this client's own changes first, and rides out a restart. */
Atlas__ViewPlan *plans_ask(Client *client, const Atlas__ViewRequest *request, Arena *arena, GError **error);

/* The client as one that gathers views. */
ViewHost plans_host(Client *client);
