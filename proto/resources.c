#include "proto/resources.h"

#include <stddef.h>
#include <string.h>

#define RESOURCE(field, key, may_be_zero)                           \
    {                                                               \
#field, key, offsetof(Atlas__Resources, field), may_be_zero \
    }

const Resource resource_table[RESOURCE_COUNT] = {
    RESOURCE(free_bytes, "free", true),       RESOURCE(storage_bandwidth, "storage", false),
    RESOURCE(compute_power, "compute", true), RESOURCE(load, "load", true),
    RESOURCE(link_bandwidth, "link", false),  RESOURCE(capacity_bytes, "capacity", false),
};

const Resource *resource_find(const char *name)
{
    for (const Resource *resource = resource_table; resource < resource_table + RESOURCE_COUNT; resource++)
        if (strcmp(name, resource->field) == 0 || strcmp(name, resource->key) == 0)
            return resource;
    return NULL;
}

double *resource_value(const Resource *resource, Atlas__Resources *resources)
{
    return (double *)((char *)resources + resource->offset);
}

const char *site_state_name(Atlas__SiteState state)
{
    switch (state) {
    case ATLAS__SITE_STATE__UP:
        return "up";
    case ATLAS__SITE_STATE__FULL:
        return "full";
    case ATLAS__SITE_STATE__READ_ONLY:
        return "read-only";
    case ATLAS__SITE_STATE__NO_MARKER:
        return "no-marker";
    case ATLAS__SITE_STATE__DRAINING:
        return "draining";
    case ATLAS__SITE_STATE__RECOVERING:
        return "recovering";
    case ATLAS__SITE_STATE__UNREACHABLE:
        return "unreachable";
    default:
        return "silent";
    }
}

bool site_state_answers(Atlas__SiteState state)
{
    return state != ATLAS__SITE_STATE__SILENT && state != ATLAS__SITE_STATE__UNREACHABLE;
}

bool site_state_serves(Atlas__SiteState state)
{
    return site_state_answers(state) && state != ATLAS__SITE_STATE__NO_MARKER &&
           state != ATLAS__SITE_STATE__RECOVERING;
}

Lacking lacking_of(const Atlas__FederationStatus *status)
{
    /* A manager of release 0.1.0 has no backlog, and counts only failures. */
    Lacking sum = {.failed = status->n_backlog ? 0 : status->lacking_replicas};
    for (size_t i = 0; i < status->n_backlog; i++) {
        const Atlas__Waiting *waiting = status->backlog[i];
        int64_t age_ns = status->clock_ns - waiting->oldest_ns;
        sum.bytes += waiting->bytes;
        sum.age_ns = age_ns > sum.age_ns ? age_ns : sum.age_ns;
        sum.failed += *waiting->target ? 0 : waiting->objects;
    }
    return sum;
}
