#include "mdm/sites/site_choice.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/sites/sites.h"
#include "placement/jrap.h"
#include "proto/resources.h"

typedef struct {
    Atlas__SiteStatus **sites;
    Link *links;
    Candidate *candidates;
    size_t count;
} Table;

/* A file that is open and has reported no bytes yet is work that was sent to its site, of unknown size. */
static void count_new_files(Store *store, const Table *table, Arena *arena)
{
    size_t count = 0;
    const SiteHolds *open = holds_sites_of_empty_files(store, &count, arena);
    for (size_t at = 0; at < count; at++)
        for (size_t i = 0; i < table->count; i++)
            if (table->sites[i]->id == open[at].site)
                table->sites[i]->backlog_bytes += open[at].holds * JRAP_ASSUMED_BYTES;
}

static Table make_table(Manager *manager, Store *store, const SiteChoice *choice, Arena *arena)
{
    Policy policy =
        choice->dir ? policies_load(store, choice->dir, arena) : policies_of_file(store, choice->ino, arena);
    size_t allowed_count = 0;
    const uint32_t *allowed = policies_sites(store, &policy, &allowed_count, arena);
    Table table = {0};
    table.sites = sites_list(manager->sites, &table.count, arena);
    table.candidates = arena_alloc(arena, table.count * sizeof(Candidate));
    table.links = link_table_row(manager->sites, choice->from, LINK_SEND, table.sites, table.count, arena);
    count_new_files(store, &table, arena);
    for (size_t i = 0; i < table.count; i++) {
        uint32_t id = table.sites[i]->id;
        table.candidates[i] = (Candidate)CANDIDATE_OF(table.sites[i]);
        link_apply(table.links[i], &table.candidates[i]);
        table.candidates[i].allowed = !allowed_count || ids_contain(allowed, allowed_count, id);
        table.candidates[i].last_resort &= !allowed_count;
        table.candidates[i].up &= !ids_contain(choice->avoid, choice->avoid_count, id);
    }
    return table;
}

static const char *exclusion(const Atlas__SiteStatus *site, Verdict verdict)
{
    switch (verdict) {
    case VERDICT_NOT_ALLOWED:
        return "not in the sites policy";
    case VERDICT_NOT_UP:
        return site->state == ATLAS__SITE_STATE__UP ? "has a copy, or has just failed"
                                                    : site_state_name(site->state);
    case VERDICT_NO_ROOM:
        return "not enough free space";
    default:
        return "";
    }
}

/* Whether the site could take it, but is a last resort while another can. */
static bool is_spared(const Table *table, size_t index, uint64_t size)
{
    if (!table->candidates[index].last_resort ||
        jrap_estimate(&table->candidates[index], size).verdict != VERDICT_ELIGIBLE)
        return false;
    return !table->candidates[jrap_choose(table->candidates, table->count, size)].last_resort;
}

static void explain_refusal(const Table *table, uint64_t size, GError **error)
{
    bool full = false;
    bool read_only = false;
    g_autoptr(GString) reasons = g_string_new(NULL);
    for (size_t i = 0; i < table->count; i++) {
        const Atlas__SiteStatus *site = table->sites[i];
        Verdict verdict = jrap_estimate(&table->candidates[i], size).verdict;
        g_string_append_printf(reasons, "%s%s: %s", i ? "; " : "", site->name, exclusion(site, verdict));
        full |= verdict == VERDICT_NO_ROOM ||
                (verdict == VERDICT_NOT_UP && site->state == ATLAS__SITE_STATE__FULL);
        read_only |= verdict == VERDICT_NOT_UP && site->state == ATLAS__SITE_STATE__READ_ONLY;
    }
    int code = read_only ? EROFS : EIO;
    error_set(error, full ? ENOSPC : code, "no site can take it (%s)",
              table->count ? reasons->str : "there are none");
}

uint32_t *site_choice_list(Manager *manager, Store *store, const SiteChoice *choice, size_t *count,
                           Arena *arena)
{
    Table table = make_table(manager, store, choice, arena);
    uint32_t *usable = NULL;
    *count = 0;
    for (size_t i = 0; i < table.count; i++)
        if (!*exclusion(table.sites[i], jrap_estimate(&table.candidates[i], choice->size).verdict) &&
            !is_spared(&table, i, choice->size))
            ARENA_APPEND(arena, usable, *count, table.sites[i]->id);
    return usable;
}

uint32_t site_choice_best(Manager *manager, Store *store, const SiteChoice *choice, Arena *arena,
                          GError **error)
{
    Table table = make_table(manager, store, choice, arena);
    ptrdiff_t chosen = jrap_choose(table.candidates, table.count, choice->size);
    if (chosen < 0)
        explain_refusal(&table, choice->size, error);
    return chosen < 0 ? 0 : table.sites[chosen]->id;
}

static bool explain(Store *store, void *context, GError **error)
{
    RpcCall *call = context;
    const Atlas__ExplainRequest *request = call->request;
    Atlas__Explanation *explanation = call->reply;
    Attr attr = {0};
    Attr dir = {0};
    g_autofree char *parent = g_path_get_dirname(bytes_text(request->path));
    if (!inode_resolve(store, request->path, &attr, &dir, NULL)) {
        if (!inode_resolve(store, bytes_of(parent), &attr, &dir, error))
            return false;
        attr.size = 0;
    }
    SiteChoice choice = {.dir = dir.ino,
                         .size = request->size || !S_ISREG(attr.mode) ? request->size : attr.size,
                         .from = link_table_hear_client(call, request->links, request->n_links)};
    Table table = make_table(call->context, store, &choice, call->arena);
    explanation->size = choice.size ? choice.size : JRAP_ASSUMED_BYTES;
    for (size_t i = 0; i < table.count; i++) {
        Estimate times = jrap_estimate(&table.candidates[i], choice.size);
        Atlas__Estimate *estimate = MESSAGE_NEW(call->arena, estimate);
        estimate->site = table.sites[i];
        estimate->excluded =
            (char *)(is_spared(&table, i, choice.size) ? "its link is metered"
                                                       : exclusion(table.sites[i], times.verdict));
        estimate->transfer_seconds = times.transfer_seconds;
        estimate->store_seconds = times.store_seconds;
        estimate->completion_seconds = times.completion_seconds;
        estimate->link_rate = table.links[i].rate;
        estimate->round_trip_seconds = table.links[i].round_trip_seconds;
        estimate->link_origin = (char *)link_origin_name(table.links[i].origin);
        MESSAGE_APPEND(call->arena, explanation, estimates, estimate);
    }
    ptrdiff_t chosen = jrap_choose(table.candidates, table.count, choice.size);
    if (chosen >= 0)
        explanation->chosen = table.sites[chosen]->name;
    return true;
}

bool handle_explain(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    leases_flush(manager->leases, false);
    return catalog_read(manager->catalog, explain, call, error);
}
