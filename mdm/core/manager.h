/* The parts of a running manager. Each is thread-safe and lasts as long as the process. */
#pragma once

#include "base/credentials.h"
#include "mdm/catalog/catalog.h"
#include "mdm/catalog/settings.h"
#include "mdm/core/claims.h"
#include "mdm/core/events.h"
#include "mdm/core/leases.h"
#include "mdm/core/stations.h"
#include "placement/policy.h"

typedef struct Jobs Jobs;
typedef struct Ledgers Ledgers;
typedef struct Members Members;
typedef struct Packer Packer;
typedef struct Reaper Reaper;
typedef struct Recovery Recovery;
typedef struct Replicator Replicator;
typedef struct Sites Sites;

typedef struct {
    const char *directory; /* the federation's */
    const Credentials *credentials;
    int64_t certificate_expiry_s;
    Catalog *catalog;
    Claims *claims;
    Events *events;
    Jobs *jobs;
    Leases *leases;
    Ledgers *ledgers;
    Members *members;
    Sites *sites;
    Packer *packer;
    Reaper *reaper;
    Recovery *recovery;
    Replicator *replicator;
    Settings *settings;
    Stations *stations;
    Workers *workers;
    uint32_t own_site;    /* not 0 in a station, which runs the namespace on a catalog of its own */
    bool shared;          /* others may have managed its catalog: see mdm/store/leadership.h */
    bool serving;         /* atomic: it has started, and is no standby */
    unsigned policy_keys; /* atomic: see policies_in_use() */
    int64_t backed_up_ns; /* atomic */
} Manager;

/* Whether any directory may have the key set. It spares a federation the cost of what it does not use. */
static inline bool policies_in_use(Manager *manager, PolicyKey key)
{
    return (unsigned)g_atomic_int_get(&manager->policy_keys) >> key & 1;
}

/* Whether a file with a single replica may need another. */
static inline bool policies_ask_for_copies(Manager *manager)
{
    return policies_in_use(manager, POLICY_REPLICAS) || policies_in_use(manager, POLICY_KEEP);
}

static inline void policies_note_use(Manager *manager, PolicyKey key)
{
    g_atomic_int_or(&manager->policy_keys, 1U << key);
}
