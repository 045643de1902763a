/* Which sites have changed in a way that a client should hear of.
 *
 * Each change gets the next number, and moves its site to the end of a queue. Listing the changes since some
 * number therefore costs nothing for the sites that have had none. */
#include "mdm/sites/site_record.h"

#include "base/locks.h"
#include "base/revocations.h"

#include <xxhash.h>

static uint64_t add_bytes(uint64_t digest, const void *data, size_t size)
{
    return XXH3_64bits_withSeed(data, size, digest);
}

/* Of all that client/objects/site_table.c uses, but the backlog. The rest changes with every heartbeat. */
static uint64_t digest_of(const Site *site)
{
    const Atlas__SiteReport *report = site->report;
    const uint64_t counts[] = {site->state,
                               site->mode,
                               revocations_epoch(site->name),
                               site_is_metered(site),
                               report->dials_out != 0,
                               report->boot,
                               report->total_bytes,
                               report->used_bytes,
                               report->total_files,
                               report->free_files};
    const double figures[] = {report->resources->free_bytes, report->resources->link_bandwidth,
                              report->resources->storage_bandwidth, site->unreported_bytes};
    uint64_t digest = add_bytes(0, counts, sizeof(counts));
    digest = add_bytes(digest, figures, sizeof(figures));
    digest = add_bytes(digest, site->overrides, sizeof(site->overrides));
    digest = add_bytes(digest, report->root.data, report->root.len);
    digest = add_bytes(digest, report->http_address, strlen(report->http_address));
    return add_bytes(digest, report->filesystem, strlen(report->filesystem));
}

void site_note_change(Sites *sites, Site *site)
{
    assert_locked(&sites->lock);
    uint64_t digest = digest_of(site);
    if (site->change && digest == site->digest)
        return;
    if (site->change)
        g_queue_unlink(&sites->changed, &site->in_changed);
    site->digest = digest;
    site->change = ++sites->last_change;
    site->in_changed.data = site;
    g_queue_push_tail_link(&sites->changed, &site->in_changed);
}

static bool list_changes(Sites *sites, uint64_t since, Atlas__Notice *notice, Arena *arena)
{
    for (GList *item = sites->changed.tail; item && ((Site *)item->data)->change > since; item = item->prev) {
        Site *site = item->data;
        if (site->mode == SITE_REMOVED)
            return false;
        MESSAGE_APPEND(arena, notice, sites, site_describe(site, arena));
    }
    return true;
}

void sites_fill_notice(Sites *sites, bool only_changed, uint64_t *told, Atlas__Notice *notice, Arena *arena)
{
    g_mutex_lock(&sites->lock);
    notice->only_changed_sites = only_changed && list_changes(sites, *told, notice, arena);
    *told = sites->last_change;
    g_mutex_unlock(&sites->lock);
    if (!notice->only_changed_sites)
        notice->sites = sites_list(sites, &notice->n_sites, arena);
}
