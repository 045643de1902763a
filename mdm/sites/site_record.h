/* The manager's record of each site, for the files that implement mdm/sites/sites.h: sites.c keeps it,
 * contact.c calls the agents and takes their reports, relays.c chooses relays, overrides.c takes what admins
 * set, and site_changes.c finds what clients should hear of. link_table.c keeps its rows here too. Every
 * function here needs the lock of the Sites, and none waits. */
#pragma once

#include "mdm/sites/sites.h"
#include "placement/jrap.h"
#include "proto/resources.h"

/* How long after the manager's start every agent has had its chance to be heard. */
#define SITES_START_US (3 * SECOND_US)

/* Whether the manager's calls reach an agent. contact.c says how it changes. */
typedef enum {
    REACH_GOOD,
    REACH_CHECKING,
    REACH_FAILED
} Reach;

typedef struct {
    Reach reach;
    bool confirmed;      /* a probe has been answered since the manager's start */
    int64_t checking_us; /* when `reach` became REACH_CHECKING */
    int64_t failing_us;  /* since when every probe has failed, or 0 */
    char *obstacle;      /* why the last one did */
    bool doubted;        /* a probe has been asked for */
    bool probing;
    uint64_t probe;    /* the number of the only probe whose outcome counts */
    int64_t probed_us; /* when the last one began */
    unsigned calls;    /* under way, besides probes */
    int64_t busy_us;   /* since when there have been any */
    RpcChannel *channel;
} Contact;

typedef struct LinkRow LinkRow;

typedef struct {
    uint32_t id;
    char *name;
    const char *group; /* interned */
    GBytes *packed;    /* its last report */
    Arena *arena;
    const Atlas__SiteReport *report; /* the same, in `arena` */
    SiteMode mode;
    bool recovering;
    bool has_homes;
    bool shut_out; /* it has been revoked, and has not been heard since */
    Atlas__SiteState reported, state;
    int64_t served_us;  /* when it was last known to serve */
    int64_t started_ns; /* its agent, by this machine's clock */
    uint64_t boot;
    int64_t heard_us;                 /* 0 if not since the start */
    int64_t heard_ns;                 /* also before the start; 0 if that is not known */
    double overrides[RESOURCE_COUNT]; /* NAN for none */
    LinkLimits limits;
    const char *window; /* its hours as they were given, interned; or NULL */
    Candidate speeds;
    Backlog backlog;
    double unreported_bytes; /* sent there since its last report */
    Contact contact;
    LinkRow *links;  /* NULL until it reports one */
    uint64_t change; /* the number of its last, or 0 */
    uint64_t digest; /* as of that */
    GList in_changed;
} Site;

struct Sites {
    Manager *manager;
    int64_t started_us, started_ns;
    GMutex lock;
    GCond heard;
    GPtrArray *all; /* by name; none is ever removed */
    bool saving;
    int64_t save_us;          /* when the reports are next to be saved */
    GHashTable *client_links; /* an address -> LinkRow */
    GQueue changed;           /* the sites, by their last change */
    uint64_t last_change;
};

/* NULL if there is none. */
Site *site_by_id(Sites *sites, uint32_t id);
Site *site_by_name(Sites *sites, const char *name);

Site *site_add(Sites *sites, uint32_t id, const char *name);

/* Takes over `packed`. One that cannot be unpacked counts as empty. */
void site_set_report(Site *site, GBytes *packed);

/* Judges the site anew, given the state that its agent reports, and tells the clients of any change. */
void site_set_state(Sites *sites, Site *site, Atlas__SiteState reported, const char *problem);

/* Call when anything that clients are told of the site may have changed. */
void site_note_change(Sites *sites, Site *site);

Atlas__SiteStatus *site_describe(Site *site, Arena *arena);

static inline bool site_is_metered(const Site *site)
{
    return site->has_homes || site->report->dials_out;
}

/* Whether the site is fit to be the relay of others. */
bool relay_is_fit(const Sites *sites, const Site *site);

/* The relay for the site `name`, which dials out and has sent `report`, or NULL. */
const Site *relay_choose(Sites *sites, const char *name, const Atlas__SiteReport *report);

/* Takes up a row of the catalog's overrides. A `value` of NULL removes one. */
void site_override(Site *site, const char *name, const char *value);
