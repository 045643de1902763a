#include "mdm/sites/offers.h"

#include "base/error.h"
#include "base/io.h"
#include "base/text.h"
#include "geo/apps/app.h"
#include "mdm/catalog/policies.h"
#include "mdm/sites/sites.h"
#include "proto/resources.h"

#include <math.h>

/* As App.speed, for a registered program. */
#define UNKNOWN_SPEED 0.005
/* A shorter run shows what starting a task costs, not the app's rate. */
#define SHORTEST_TIMED_RUN_US (50 * MILLISECOND_US)
#define LEAST_SHARE_BYTES (64 * KIB)

enum {
    MAX_REASONS_SHOWN = 20
};

static bool is_listed(const char *list, const char *name)
{
    g_auto(GStrv) names = policy_site_names(list);
    return !names || g_strv_contains((const char *const *)names, name);
}

static const Atlas__RegisteredApp *registration(const Atlas__SiteStatus *site, const char *app)
{
    for (size_t i = 0; i < site->report->n_apps; i++)
        if (g_str_equal(site->report->apps[i]->name, app))
            return site->report->apps[i];
    return NULL;
}

static const char *why_not_run(const Atlas__SiteStatus *site, const Demand *demand, const char *rule)
{
    const Atlas__RegisteredApp *registered = registration(site, demand->app);
    if (!site_state_serves(site->state))
        return site_state_name(site->state);
    if (!app_find(demand->app) && !registered)
        return *site->report->apps_problem ? site->report->apps_problem : "the app is not registered there";
    if (!is_listed(rule, site->name))
        return "the app is not allowed there";
    if (registered && demand->has_arguments && !registered->takes_arguments)
        return "the app takes no arguments there";
    return site->resources->compute_power > 0 ? "" : "it has no compute power";
}

static const char *why_not_send(const Atlas__SiteStatus *site, const Demand *demand)
{
    if (!is_listed(demand->sites, site->name))
        return "not in the sites policy";
    if (demand->stores && site->state != ATLAS__SITE_STATE__UP)
        return site_state_name(site->state);
    return demand->stores && site->resources->free_bytes < 1 ? "no free space" : "";
}

/* The share of their compute power that sites have been seen to run the app at. */
static double usual_speed(Store *store, const Offers *offers)
{
    const App *built_in = app_find(offers->demand.app);
    double rates = 0;
    double powers = 0;
    for (size_t i = 0; i < offers->count; i++) {
        double rate = app_rate_load(store, offers->demand.app, offers->sites[i]->id);
        rates += rate;
        powers += rate > 0 ? offers->sites[i]->report->resources->compute_power : 0;
    }
    if (powers > 0)
        return rates / powers;
    return built_in ? built_in->speed : UNKNOWN_SPEED;
}

static double rate_of(Store *store, const Atlas__SiteStatus *site, const char *app, double speed)
{
    for (size_t i = 0; i < site->n_overridden; i++)
        if (resource_find(site->overridden[i]) == resource_find("compute"))
            return site->resources->compute_power;
    double learned = app_rate_load(store, app, site->id);
    return learned > 0 ? learned : site->resources->compute_power * speed / fmax(site->resources->load, 1);
}

/* Whether data is kept off metered links: the policy names no sites, and one that is not metered can do it.
 */
static bool spares_metered(const Offers *offers, const char *rule)
{
    const Demand *demand = &offers->demand;
    g_auto(GStrv) named = policy_site_names(demand->sites);
    for (size_t i = 0; !named && i < offers->count; i++) {
        const Atlas__SiteStatus *site = offers->sites[i];
        if (!site->metered && !*why_not_send(site, demand) &&
            !(*demand->app && *why_not_run(site, demand, rule)))
            return true;
    }
    return false;
}

Offers offers_collect_from(Manager *manager, Store *store, Demand demand, Position from, Arena *arena)
{
    Offers offers = {.demand = demand, .known = !*demand.app || app_find(demand.app)};
    offers.sites = sites_list(manager->sites, &offers.count, arena);
    offers.offers = arena_alloc(arena, offers.count * sizeof(Offer));
    offers.reasons = (const char **)arena_alloc(arena, offers.count * sizeof(char *));
    const char *rule = app_rule_load(store, demand.app, arena);
    double speed = usual_speed(store, &offers);
    const Link *links = link_table_row(manager->sites, from, LINK_SEND, offers.sites, offers.count, arena);
    bool spares = spares_metered(&offers, rule);
    for (size_t i = 0; i < offers.count; i++) {
        const Atlas__SiteStatus *site = offers.sites[i];
        const Atlas__RegisteredApp *registered = registration(site, demand.app);
        const char *idle = *demand.app ? why_not_run(site, &demand, rule) : "";
        const char *closed =
            spares && site->metered && !links[i].local ? "its link is metered" : why_not_send(site, &demand);
        double link = fmax(site->resources->link_bandwidth, 1);
        Offer *offer = &offers.offers[i];
        *offer = (Offer){INFINITY, (double)site->backlog_bytes, link, INFINITY, .link_rate = link};
        if (demand.stores) {
            offer->free_bytes = floor(site->resources->free_bytes);
            offer->store_rate = fmax(fmin(links[i].rate, site->resources->storage_bandwidth), 1);
        }
        if (*demand.app)
            offer->compute_rate = *idle ? 0 : rate_of(store, site, demand.app, speed);
        if (*closed)
            offer->free_bytes = 0;
        offers.reasons[i] = *idle ? idle : closed;
        offers.known |= registered != NULL;
        offers.whole_files |= registered && registered->whole_files;
    }
    return offers;
}

Offers offers_collect(Manager *manager, Store *store, Demand demand, Arena *arena)
{
    return offers_collect_from(manager, store, demand, (Position){0}, arena);
}

size_t offers_find(const Offers *offers, uint32_t site)
{
    size_t i = 0;
    while (i < offers->count && offers->sites[i]->id != site)
        i++;
    return i;
}

static bool is_usable(const Offer *offer)
{
    return offer->compute_rate > 0 && (offer->free_bytes > 0 || offer->held_bytes > 0);
}

/* The built-in apps and then the registered ones. The names are the offers' own. */
static GPtrArray *app_names(const Offers *offers)
{
    GPtrArray *names = g_ptr_array_new_null_terminated(0, NULL, TRUE);
    for (const App *const *app = apps_built_in; *app; app++)
        g_ptr_array_add(names, (char *)(*app)->name);
    for (size_t i = 0; i < offers->count; i++)
        for (size_t at = 0; at < offers->sites[i]->report->n_apps; at++)
            if (!g_ptr_array_find_with_equal_func(names, offers->sites[i]->report->apps[at]->name,
                                                  g_str_equal, NULL))
                g_ptr_array_add(names, offers->sites[i]->report->apps[at]->name);
    return names;
}

static bool check_known(const Offers *offers, GError **error)
{
    g_autoptr(GPtrArray) names = app_names(offers);
    g_autofree char *list = g_strjoinv(", ", (char **)names->pdata);
    size_t faulty = 0;
    while (faulty < offers->count && !*offers->sites[faulty]->report->apps_problem)
        faulty++;
    g_autofree char *hint = faulty == offers->count
                                ? g_strdup("")
                                : g_strdup_printf(" (site %s: %s)", offers->sites[faulty]->name,
                                                  offers->sites[faulty]->report->apps_problem);
    return offers->known || fail(error, ENOENT, "there is no app named '%s': the apps are %s%s",
                                 offers->demand.app, list, hint);
}

bool offers_check(const Offers *offers, size_t beta, GError **error)
{
    size_t usable = 0;
    for (size_t i = 0; i < offers->count; i++)
        usable += is_usable(&offers->offers[i]);
    if (!check_known(offers, error))
        return false;
    if (usable && beta <= usable)
        return true;
    g_autoptr(GString) reasons = g_string_new(NULL);
    for (size_t i = 0, shown = 0; i < offers->count && shown < MAX_REASONS_SHOWN; i++)
        if (!is_usable(&offers->offers[i]))
            g_string_append_printf(reasons, "%s%s: %s", shown++ ? "; " : " (", offers->sites[i]->name,
                                   offers->reasons[i]);
    g_string_append(reasons, reasons->len ? ")" : "");
    return usable ? fail(error, EINVAL, "beta is %zu, but only %zu %s can be used%s", beta, usable,
                         usable == 1 ? "site" : "sites", reasons->str)
                  : fail(error, EINVAL, "no site can be used%s", reasons->str);
}

static bool follow_weights(const Offers *offers, const Atlas__JobSpec *spec, Division *division,
                           GError **error)
{
    double total = 0;
    for (size_t i = 0; i < spec->n_weights; i++)
        total += spec->weights[i]->weight;
    for (*division = (Division){0}; division->count < spec->n_weights; division->count++) {
        const Atlas__Weight *weight = spec->weights[division->count];
        size_t at = 0;
        while (at < offers->count && !g_str_equal(offers->sites[at]->name, weight->site))
            at++;
        if (at == offers->count)
            return fail(error, ENOENT, "there is no site named '%s'", weight->site);
        for (size_t i = 0; i < division->count; i++)
            if (division->sites[i] == at)
                return fail(error, EINVAL, "site %s has two shares", weight->site);
        if (!(weight->weight > 0 && isfinite(total)))
            return fail(error, EINVAL, "the share of site %s must be above 0", weight->site);
        division->sites[division->count] = at;
        division->bytes[division->count] = (double)spec->bytes * weight->weight / total;
        if (*offers->reasons[at] || division->bytes[division->count] > offers->offers[at].free_bytes)
            return fail(error, *offers->reasons[at] ? EINVAL : ENOSPC, "site %s cannot take its share: %s",
                        weight->site, *offers->reasons[at] ? offers->reasons[at] : "not enough free space");
    }
    return true;
}

bool offers_divide(const Offers *offers, const Atlas__JobSpec *spec, Atlas__Job *plan, Arena *arena,
                   GError **error)
{
    Division division;
    size_t beta = spec->beta;
    double bytes = (double)MAX(spec->bytes, beta);
    if (!offers_check(offers, spec->n_weights ? 1 : beta, error) ||
        (spec->n_weights && !follow_weights(offers, spec, &division, error)))
        return false;
    double least = fmin(LEAST_SHARE_BYTES, ceil(bytes / (double)beta / 100));
    if (!spec->n_weights && !shares_divide(offers->offers, offers->count, bytes, beta, least, &division))
        return fail(error, ENOSPC,
                    "no %zu of the sites that can be used %s room for %" G_GUINT64_FORMAT " bytes", beta,
                    beta == 1 ? "has" : "have", spec->bytes);
    double sum = 0;
    for (uint64_t i = 0, given = 0; i < division.count; i++) {
        const Offer *offer = &offers->offers[division.sites[i]];
        Atlas__Share *share = MESSAGE_NEW(arena, share);
        sum += division.bytes[i];
        share->site = offers->sites[division.sites[i]]->id;
        share->name = arena_text(arena, offers->sites[division.sites[i]]->name);
        share->planned_bytes =
            (i + 1 < division.count ? MIN((uint64_t)round(sum), spec->bytes) : spec->bytes) - given;
        share->rate = *spec->app ? offer->compute_rate : 0;
        share->predicted_store_seconds = shares_store_seconds(offer, (double)share->planned_bytes);
        share->predicted_seconds = shares_seconds(offer, (double)share->planned_bytes);
        given += share->planned_bytes;
        plan->predicted_seconds = fmax(plan->predicted_seconds, share->predicted_seconds);
        MESSAGE_APPEND(arena, plan, shares, share);
    }
    return true;
}

void offers_learn(Store *store, const char *app, uint32_t site, uint64_t bytes, int64_t elapsed_us)
{
    if (elapsed_us >= SHORTEST_TIMED_RUN_US && bytes)
        app_rate_add_run(store, app, site, bytes, elapsed_us);
}

bool handle_list_apps(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Store *store = catalog_begin_read(manager->catalog);
    Offers all = offers_collect(manager, store, (Demand){"all", "", false, false}, call->arena);
    g_autoptr(GPtrArray) names = app_names(&all);
    for (char **name = (char **)names->pdata; *name; name++) {
        Offers offers = offers_collect(manager, store, (Demand){"all", *name, false, false}, call->arena);
        Atlas__AppInfo *app = MESSAGE_NEW(call->arena, app_info);
        app->name = *name;
        app->built_in = app_find(*name) != NULL;
        app->sites = (char *)app_rule_load(store, *name, call->arena);
        for (size_t i = 0; i < offers.count; i++) {
            Atlas__AppRate *rate = MESSAGE_NEW(call->arena, app_rate);
            rate->site = offers.sites[i]->name;
            rate->rate = offers.offers[i].compute_rate;
            rate->learned = rate->rate > 0 && rate->rate == app_rate_load(store, *name, offers.sites[i]->id);
            rate->excluded = (char *)offers.reasons[i];
            MESSAGE_APPEND(call->arena, app, rates, rate);
        }
        MESSAGE_APPEND(call->arena, (Atlas__AppList *)call->reply, apps, app);
    }
    return catalog_end_read(manager->catalog, store, error);
}

static bool allow_app(Store *store, void *context, GError **error)
{
    RpcCall *call = context;
    const Atlas__AppRule *rule = call->request;
    Offers offers =
        offers_collect(call->context, store, (Demand){"all", rule->app, false, false}, call->arena);
    bool had_rule = app_rule_set(store, rule->app, rule->sites);
    return text_check_name(rule->app, error) && (had_rule || check_known(&offers, error)) &&
           policy_check_value(POLICY_SITES, rule->sites, error) &&
           policies_check_sites(store, rule->sites, error);
}

bool handle_allow_app(RpcCall *call, GError **error)
{
    return catalog_write(((Manager *)call->context)->catalog, allow_app, call, DURABLY, error);
}
