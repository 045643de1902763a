/* A site's state and resources by name, as admins see and override them. */
#pragma once

#include "proto/manager.pb-c.h"

#include <stdbool.h>

typedef struct {
    const char *field; /* in the Resources message */
    const char *key;   /* for `atlasctl site set` */
    size_t offset;
    bool may_be_zero;
} Resource;

enum {
    RESOURCE_COUNT = 6
};

/* Is set as a resource is, but is a name. */
#define RESOURCE_GROUP "group"
#define DEFAULT_GROUP "default"

/* So are these, which limit the background copies on a site's link. */
#define RESOURCE_RATE "rate"
#define RESOURCE_WINDOW "window"

/* How often the idle agent of a metered site sends a heartbeat. */
#define METERED_HEARTBEAT_US ((int64_t)60 * 1000 * 1000)

extern const Resource resource_table[RESOURCE_COUNT];

/* Finds a resource by its field or its key, or returns NULL. */
const Resource *resource_find(const char *name);

double *resource_value(const Resource *resource, Atlas__Resources *resources);

const char *site_state_name(Atlas__SiteState state);

/* Whether the agent of a site in this state can be called. */
bool site_state_answers(Atlas__SiteState state);

/* Whether objects can be read from a site in this state. */
bool site_state_serves(Atlas__SiteState state);

/* The sum of a federation's backlog. */
typedef struct {
    uint64_t bytes;
    int64_t age_ns;
    uint64_t failed; /* objects that wait for no link, since they could not be copied */
} Lacking;

Lacking lacking_of(const Atlas__FederationStatus *status);

/* An initialiser for placement's Candidate from an Atlas__SiteStatus, for the floors above both. */
#define CANDIDATE_OF(site)                                                                           \
    {                                                                                                \
        .up = (site)->state == ATLAS__SITE_STATE__UP, .allowed = true,                               \
        .free_bytes = (site)->resources->free_bytes, .backlog_bytes = (double)(site)->backlog_bytes, \
        .link_bandwidth = (site)->resources->link_bandwidth,                                         \
        .storage_bandwidth = (site)->resources->storage_bandwidth, .last_resort = (site)->metered    \
    }
