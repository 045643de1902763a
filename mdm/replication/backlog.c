#include "mdm/replication/backlog.h"

#include "base/locks.h"
#include "mdm/sites/sites.h"

#include <math.h>

typedef struct {
    uint64_t size;
    int64_t changed_ns;
    uint64_t sweep;
} Failure;

struct CopyBacklog {
    GHashTable *failures; /* by object */
    Waiting failed;
    bool failed_is_current;
    uint64_t sweep;

    GMutex lock;
    GArray *shown;
};

void waiting_add(Waiting *sum, uint64_t objects, uint64_t bytes, int64_t oldest_ns)
{
    sum->oldest_ns = sum->objects ? MIN(sum->oldest_ns, oldest_ns) : oldest_ns;
    sum->objects += objects;
    sum->bytes += bytes;
}

CopyBacklog *backlog_new(void)
{
    CopyBacklog *backlog = g_new(CopyBacklog, 1);
    *backlog = (CopyBacklog){.failures = g_hash_table_new_full(NULL, NULL, NULL, g_free),
                             .shown = g_array_new(FALSE, FALSE, sizeof(Waiting))};
    return backlog;
}

void backlog_note_failure(CopyBacklog *backlog, const Move *move)
{
    Failure failure = {move->size, move->changed_ns, backlog->sweep};
    g_hash_table_insert(backlog->failures, GSIZE_TO_POINTER(move->object),
                        g_memdup2(&failure, sizeof(failure)));
    backlog->failed_is_current = false;
}

void backlog_forget_failure(CopyBacklog *backlog, uint64_t object)
{
    if (g_hash_table_remove(backlog->failures, GSIZE_TO_POINTER(object)))
        backlog->failed_is_current = false;
}

void backlog_begin_sweep(CopyBacklog *backlog)
{
    backlog->sweep++;
}

static gboolean is_from_earlier_sweep(void *object G_GNUC_UNUSED, void *failure, void *backlog)
{
    return ((const Failure *)failure)->sweep != ((const CopyBacklog *)backlog)->sweep;
}

void backlog_end_sweep(CopyBacklog *backlog)
{
    if (g_hash_table_foreach_remove(backlog->failures, is_from_earlier_sweep, backlog))
        backlog->failed_is_current = false;
}

static void add_failure(void *object G_GNUC_UNUSED, void *value, void *sum)
{
    const Failure *failure = value;
    waiting_add(sum, 1, failure->size, failure->changed_ns);
}

void backlog_publish(CopyBacklog *backlog, GArray *links)
{
    if (!backlog->failed_is_current) {
        backlog->failed = (Waiting){0};
        g_hash_table_foreach(backlog->failures, add_failure, &backlog->failed);
        backlog->failed_is_current = true;
    }
    if (backlog->failed.objects)
        g_array_append_val(links, backlog->failed);
    LOCK(backlog);
    g_array_unref(backlog->shown);
    backlog->shown = links;
}

static double lower_limit(double one, double other)
{
    return one > 0 && other > 0 ? MIN(one, other) : MAX(one, other);
}

double background_rate(Manager *manager, SitePair link)
{
    return lower_limit(settings_amount(manager->settings, SETTING_REPAIR_RATE),
                       lower_limit(sites_link_limits(manager->sites, link.from).rate,
                                   sites_link_limits(manager->sites, link.to).rate));
}

static void describe_link(Manager *manager, SitePair link, Atlas__Waiting *wire, Arena *arena)
{
    Sites *sites = manager->sites;
    const Atlas__SiteStatus *source = sites_get(sites, link.from, arena);
    const Atlas__SiteStatus *target = sites_get(sites, link.to, arena);
    if (!source || !target)
        return;
    wire->source = source->name;
    wire->target = target->name;
    wire->rate = lower_limit(
        background_rate(manager, link),
        link_effective_rate(link_table_get(sites, (Position){.site = link.to}, LINK_RECEIVE, link.from)));
    Hours one = sites_link_limits(sites, link.from).hours, other = sites_link_limits(sites, link.to).hours;
    int64_t now_s = workers_wall_ns(manager->workers) / SECOND_NS;
    wire->paused = !hours_include(one, now_s) || !hours_include(other, now_s);
    double seconds =
        hours_time_needed(one, other, now_s, wire->rate > 0 ? (double)wire->bytes / wire->rate : INFINITY);
    wire->seconds_left = isfinite(seconds) ? seconds : -1;
}

static GArray *copy_shown(CopyBacklog *backlog)
{
    LOCK(backlog);
    return g_array_copy(backlog->shown);
}

void backlog_describe(CopyBacklog *backlog, Manager *manager, Atlas__FederationStatus *status, Arena *arena)
{
    g_autoptr(GArray) shown = copy_shown(backlog);
    for (unsigned i = 0; i < shown->len; i++) {
        const Waiting *waiting = &g_array_index(shown, Waiting, i);
        Atlas__Waiting *wire = MESSAGE_NEW(arena, waiting);
        wire->objects = waiting->objects;
        wire->bytes = waiting->bytes;
        wire->oldest_ns = waiting->oldest_ns;
        wire->seconds_left = -1;
        describe_link(manager, waiting->link, wire, arena);
        status->lacking_replicas += waiting->objects;
        MESSAGE_APPEND(arena, status, backlog, wire);
    }
}
