/* What the sites can do for a job now, by their resources, the rules, and the rates learned from past runs.
 * None of these waits but the handlers. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/sites/link_table.h"
#include "placement/shares.h"
#include "proto/rpc.h"

typedef struct {
    const char *sites; /* the policy of the data */
    const char *app;   /* empty for none */
    bool has_arguments;
    bool stores; /* otherwise data is only fetched to be analysed */
} Demand;

typedef struct {
    Demand demand;
    size_t count;
    Atlas__SiteStatus **sites;
    Offer *offers;        /* with no busy time, and holding nothing */
    const char **reasons; /* why one can be sent nothing or can run nothing; empty if it can */
    bool known;           /* the app is built in, or some site has it */
    bool whole_files;     /* it is not to be given slices */
} Offers;

/* With the links from `from`, which is where the bytes are. */
Offers offers_collect_from(Manager *manager, Store *store, Demand demand, Position from, Arena *arena);

/* The same with the sites' links to the manager. */
Offers offers_collect(Manager *manager, Store *store, Demand demand, Arena *arena);

/* The index of a site, or the count. */
size_t offers_find(const Offers *offers, uint32_t site);

/* Fails, saying why, if the app is unknown or fewer than `beta` sites can be used. */
bool offers_check(const Offers *offers, size_t beta, GError **error);

/* Gives the plan its shares and its time, for storing the spec's bytes on its `beta` sites or by its weights.
 */
bool offers_divide(const Offers *offers, const Atlas__JobSpec *spec, Atlas__Job *plan, Arena *arena,
                   GError **error);

/* Takes in that a site has analysed so much of its own data in that time. */
void offers_learn(Store *store, const char *app, uint32_t site, uint64_t bytes, int64_t elapsed_us);

bool handle_list_apps(RpcCall *call, GError **error);
bool handle_allow_app(RpcCall *call, GError **error);
