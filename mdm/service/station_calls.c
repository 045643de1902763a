/* The calls of stations: see proto/home.proto, and mdm/namespace/homes.h for the rules. */
#include "mdm/service/station_calls.h"

#include "base/compress.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/random.h"
#include "base/revocations.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/quota_rows.h"
#include "mdm/namespace/homes.h"
#include "mdm/namespace/mirror.h"
#include "mdm/sites/sites.h"

#include <xxhash.h>

/* When a station was last heard is saved this often, for a manager that restarts. */
#define SAVE_HEARD_NS (600 * SECOND_NS)
/* A recall lapses without an announcement. */
#define RECALL_POLL_US SECOND_US
/* How long `atlasctl sync` waits for a station to be heard. */
#define SYNC_SILENCE_US (15 * SECOND_US)

typedef struct {
    RpcCall *call;
    Manager *manager;
    const Atlas__HomeWatch *watch;
    const Atlas__SiteStatus *site;
    Arena *arena;
    StationRow station;
    bool durable;
    bool recalled; /* one of its homes is */
    const char *displaced;
} Watch;

static void add_steps(Store *store, Atlas__Terms *terms, uint64_t dir, Arena *arena)
{
    g_autoptr(GArray) way = numbers_new();
    for (; dir; dir = inode_parent(store, dir))
        g_array_prepend_val(way, dir);
    for (unsigned i = 0; i < way->len; i++) {
        Attr attr = {0};
        bool listed = !inode_load(store, g_array_index(way, uint64_t, i), &attr, NULL);
        for (size_t at = 0; at < terms->n_steps; at++)
            listed |= terms->steps[at]->attr->ino == attr.ino;
        if (listed)
            continue;
        Atlas__PathStep *step = MESSAGE_NEW(arena, path_step);
        step->dir = entry_of(store, attr.ino, &step->name, arena);
        step->attr = attr_to_wire(&attr, arena);
        MESSAGE_APPEND(arena, terms, steps, step);
    }
}

/* It leaves out what changes with every new file, and a home's own attributes, which are the station's. */
static uint64_t digest_of(const Atlas__Terms *terms, Arena *arena)
{
    Atlas__Terms rest = *terms;
    rest.n_steps = 0;
    ProtobufCBinaryData packed = message_bytes(arena, &rest);
    uint64_t digest = XXH3_64bits(packed.data, packed.len);
    for (size_t i = 0; i < terms->n_steps; i++) {
        const Atlas__Attr *attr = terms->steps[i]->attr;
        const uint64_t facts[] = {attr->ino, attr->mode, attr->uid, attr->gid};
        digest = XXH3_64bits_withSeed(facts, attr->home ? sizeof(*facts) : sizeof(facts), digest);
    }
    return digest | 1;
}

static Atlas__Terms *load_terms(Store *store, Watch *watch)
{
    Arena *arena = watch->arena;
    Atlas__Terms *terms = MESSAGE_NEW(arena, terms);
    terms->site = watch->site->id;
    terms->root = watch->site->report->root;
    terms->first_id = watch->displaced ? watch->watch->first_id : watch->station.first_id;
    add_steps(store, terms, ROOT_INO, arena);
    if (watch->displaced)
        return terms;
    size_t count = 0;
    const HomeRow *rows = homes_list(store, &count, arena);
    watch->recalled = false;
    for (const HomeRow *row = rows; row < rows + count; row++) {
        if (row->site != terms->site)
            continue;
        Atlas__Home *home = MESSAGE_NEW(arena, home);
        home->dir = row->dir;
        home->grant = row->grant;
        home->recalled = stations_is_recalled(watch->manager->stations, row->site, row->dir);
        watch->recalled |= home->recalled;
        MESSAGE_APPEND(arena, terms, homes, home);
        add_steps(store, terms, row->dir, arena);
    }
    homes_add_to_terms(store, terms, arena);
    return terms;
}

static bool has_grants(Store *store, uint32_t site, Arena *arena)
{
    size_t count = 0;
    const HomeRow *homes = homes_list(store, &count, arena);
    for (size_t i = 0; i < count; i++)
        if (homes[i].site == site && homes[i].grant)
            return true;
    return false;
}

static uint64_t choose_block(Store *store)
{
    for (;;) {
        uint64_t first_id = FIRST_STATION_ID + random_id() % (FIRST_STATION_ID / STATION_IDS) * STATION_IDS;
        if (!stations_block_is_used(store, first_id))
            return first_id;
    }
}

/* Finds the station's row, or makes it. A mount may take the place of another that has no home. */
static bool admit(Store *store, Watch *watch, GError **error)
{
    const Atlas__HomeWatch *request = watch->watch;
    const char *name = watch->site->name;
    StationRow *station = &watch->station;
    bool known = station_load(store, watch->site->id, station, watch->arena);
    if (known && station->catalog == request->station->catalog)
        return true;
    if (known && has_grants(store, watch->site->id, watch->arena)) {
        watch->displaced = arena_take(
            watch->arena,
            g_strdup_printf(
                "site %s already has a station, the mount of %s on %s: mount that one with its cache "
                "directory, or if it is lost use 'atlasctl policy set HOME home=%s --force'",
                name, bytes_text(station->mount->mount_point), station->mount->host, name));
        return request->first_id || fail(error, EBUSY, "%s", watch->displaced);
    }
    if (request->first_id && (request->first_id / FIRST_STATION_ID != 1 || request->first_id % STATION_IDS))
        return fail(error, EINVAL, "those are not the numbers of a station");
    /* One that has numbers already was known to a catalog that has been lost. */
    *station = (StationRow){watch->site->id, request->station->catalog,
                            request->first_id ? request->first_id : choose_block(store),
                            .state = request->first_id ? STATION_OUSTED : STATION_SETTLED,
                            .mount = MESSAGE_NEW(watch->arena, mount_status)};
    watch->durable = true;
    return true;
}

/* Takes back the homes that the station has given up, and grants it those that it may have. */
static void trade_homes(Store *store, Watch *watch)
{
    const Atlas__HomeWatch *request = watch->watch;
    StationRow *station = &watch->station;
    StationState before = station->state;
    if (before != STATION_SETTLED && request->digest == digest_of(load_terms(store, watch), watch->arena))
        station->state = request->rescuing ? STATION_RESCUING : STATION_SETTLED;
    watch->durable |= station->state != before;
    size_t count = 0;
    HomeRow *homes = homes_list(store, &count, watch->arena);
    for (HomeRow *home = homes; home < homes + count; home++) {
        if (home->site != station->site)
            continue;
        bool recalled = stations_is_recalled(watch->manager->stations, home->site, home->dir);
        bool released = false;
        for (size_t i = 0; i < request->n_released; i++)
            released |= recalled && home->grant && request->released[i] == home->dir;
        if (!released && (home->grant || recalled || station->state != STATION_SETTLED))
            continue;
        home->grant = released ? 0 : random_id();
        station->state = released ? STATION_OUSTED : station->state;
        home_save(store, home);
        watch->durable = true;
    }
}

static bool take_watch(Store *store, void *context, GError **error)
{
    Watch *watch = context;
    store_use_reserve(store);
    watch->displaced = NULL;
    if (!admit(store, watch, error) || watch->displaced)
        return !*error;
    trade_homes(store, watch);
    Atlas__MountStatus *mount = watch->station.mount;
    if (!watch->durable && clock_wall_ns() - mount->heard_ns < SAVE_HEARD_NS &&
        bytes_equal(mount->mount_point, watch->watch->mount_point))
        return true;
    mount->client = watch->call->peer.name;
    mount->host = watch->watch->host;
    mount->mount_point = watch->watch->mount_point;
    mount->heard_ns = clock_wall_ns();
    station_save(store, &watch->station, watch->arena);
    return true;
}

static void add_quota_use(Store *store, const Atlas__Terms *terms, Atlas__HomeNews *news, Arena *arena)
{
    for (size_t i = 0; i < terms->n_steps; i++) {
        Quota quota;
        if (terms->steps[i]->attr->home || !quota_load(store, terms->steps[i]->attr->ino, &quota))
            continue;
        Atlas__QuotaUse *use = MESSAGE_NEW(arena, quota_use);
        *use = (Atlas__QuotaUse){use->base, quota.dir, (uint64_t)quota.bytes, (uint64_t)quota.files};
        MESSAGE_APPEND(arena, news, quotas, use);
    }
}

static bool read_news(Watch *watch, Atlas__HomeNews *news, GError **error)
{
    Store *store = catalog_begin_read(watch->manager->catalog);
    if (!watch->displaced)
        station_load(store, watch->site->id, &watch->station, watch->arena);
    Atlas__Terms *terms = load_terms(store, watch);
    news->digest = digest_of(terms, watch->arena);
    news->terms = news->digest == watch->watch->digest ? NULL : terms;
    news->seq = watch->station.seq;
    news->displaced = (char *)(watch->displaced ? watch->displaced : "");
    add_quota_use(store, terms, news, watch->arena);
    return catalog_end_read(watch->manager->catalog, store, error);
}

static const Atlas__SiteStatus *find_site(RpcCall *call, const Atlas__StationId *station, GError **error)
{
    Sites *sites = ((Manager *)call->context)->sites;
    if (!station || !station->catalog) {
        error_set(error, EINVAL, "no station is named");
        return NULL;
    }
    const Atlas__SiteStatus *site = sites_find(sites, station->site, call->arena, error);
    if (!site || sites_mode(sites, site->id) != SITE_REMOVED)
        return site;
    error_set(error, ENOENT, "site %s has been removed", site->name);
    return NULL;
}

bool handle_watch_homes(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__HomeWatch *request = call->request;
    Watch watch = {call, manager, request, find_site(call, request->station, error), .arena = call->arena};
    if (!watch.site || !catalog_write(manager->catalog, take_watch, &watch, &watch.durable, error))
        return false;
    uint32_t site = watch.site->id;
    if (!watch.displaced)
        stations_hear(manager->stations, site, request, watch.station.seq);
    bool waiting = request->wait && !watch.displaced;
    for (int64_t deadline_us = clock_now_us() + STATION_WATCH_US;;) {
        /* Only the last reading is kept, however many there are. */
        g_autoptr(Arena) arena = watch.arena = arena_new();
        Atlas__HomeNews *news = MESSAGE_NEW(arena, home_news);
        uint64_t ticket = stations_ticket(manager->stations, site, &news->flush);
        if (!read_news(&watch, news, error))
            return false;
        if (!waiting || news->terms || news->flush != request->flushed || news->seq < request->acked_seq) {
            /* The station forgets the batches up to `seq`, of which the last may not be on the disk yet. */
            if (news->seq > request->acked_seq && !catalog_sync(manager->catalog, error))
                return false;
            ProtobufCBinaryData packed = message_bytes(arena, news);
            call->reply = message_unpack(call->arena, news->base.descriptor, packed.data, packed.len, error);
            return call->reply && revocations_admit(&call->peer, error);
        }
        waiting = stations_await_news(manager->stations, site, ticket,
                                      watch.recalled ? clock_now_us() + RECALL_POLL_US : deadline_us);
    }
}

typedef struct {
    Change change;
    const Atlas__HomeBatch *batch;
    const Atlas__HomeChanges *changes;
    uint32_t site;
    uint64_t seq;
} Update;

static bool take_batch(Store *store, void *context, GError **error)
{
    Update *update = context;
    Change *change = &update->change;
    const Atlas__HomeBatch *batch = update->batch;
    StationRow station;
    if (!station_load(store, update->site, &station, change->arena) ||
        station.catalog != batch->station->catalog || station.state == STATION_OUSTED)
        return fail(error, ESTALE, "the station has yet to take its new terms");
    update->seq = station.seq;
    if (batch->restarts ? batch->seq <= station.seq : batch->seq != station.seq + 1)
        return true;
    change_start(change, store, 0, true);
    if (!mirror_apply(change, update->site, update->changes, error))
        return false;
    update->seq = station.seq = batch->seq;
    station.mount->heard_ns = clock_wall_ns();
    station_save(store, &station, change->arena);
    /* After a restart, clients may be caching the home under the earlier manager's leases. */
    change->claim.delegated = false;
    return change_claim(change, true) ? fault_pass("home.applied", error) : fail_code(error, EINPROGRESS);
}

bool handle_update_homes(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__HomeBatch *batch = call->request;
    const Atlas__SiteStatus *site = find_site(call, batch->station, error);
    g_autoptr(GBytes) packed =
        site ? decompress_bytes(batch->changes.data, batch->changes.len, MAX_HOME_BATCH_BYTES, error) : NULL;
    if (!packed)
        return false;
    Update update = {.batch = batch, .site = site->id};
    update.changes = message_unpack(call->arena, &atlas__home_changes__descriptor,
                                    g_bytes_get_data(packed, NULL), g_bytes_get_size(packed), error);
    change_init(&update.change, manager, 0, call->peer.name, call->arena);
    update.change.writes_homes = update.change.durable = true;
    bool ok = update.changes && change_run(&update.change, take_batch, &update, error);
    change_clear(&update.change);
    if (ok)
        stations_hear(manager->stations, site->id, NULL, update.seq);
    ((Atlas__HomeReply *)call->reply)->seq = update.seq;
    return ok && fault_pass("home.done", error);
}

bool station_calls_flush(RpcCall *call, Tasks *tasks, ProtobufCBinaryData path, GError **error)
{
    Manager *manager = call->context;
    if (!policies_in_use(manager, POLICY_HOME))
        return true;
    g_autoptr(GArray) sites = numbers_new();
    Attr attr = {0};
    Attr dir = {.ino = ROOT_INO};
    Store *store = catalog_begin_read(manager->catalog);
    /* A name in a home may not have arrived yet. */
    if ((inode_resolve(store, path, &attr, &dir, NULL) && S_ISDIR(attr.mode)) || dir.home)
        homes_find_sites(store, &dir, sites);
    for (unsigned i = sites->len; i > 0; i--)
        if (!has_grants(store, (uint32_t)g_array_index(sites, uint64_t, i - 1), call->arena))
            g_array_remove_index(sites, i - 1);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    uint64_t *flushes = arena_alloc(call->arena, sites->len * sizeof(uint64_t));
    for (unsigned i = 0; i < sites->len; i++)
        flushes[i] = stations_ask_flush(manager->stations, (uint32_t)g_array_index(sites, uint64_t, i));
    for (unsigned i = 0; i < sites->len; i++) {
        uint32_t site = (uint32_t)g_array_index(sites, uint64_t, i);
        FlushProgress progress = FLUSH_WAITING;
        while (progress != FLUSH_DONE && progress != FLUSH_SILENT) {
            if (!tasks_report(tasks, error))
                return false;
            progress = stations_await_flush(manager->stations, site, flushes[i], FLUSH_DONE, SYNC_SILENCE_US,
                                            SECOND_US);
        }
        if (progress == FLUSH_SILENT)
            tasks_complain(
                tasks, "the station of site %s does not answer, and may have changes that it has not sent",
                sites_get(manager->sites, site, call->arena)->name);
    }
    return true;
}

void station_calls_describe(Manager *manager, Store *store, Atlas__FederationStatus *status, Arena *arena)
{
    g_autoptr(GArray) sites = stations_list_sites(store);
    size_t count = 0;
    const HomeRow *homes = homes_list(store, &count, arena);
    for (unsigned i = 0; i < sites->len; i++) {
        StationRow station;
        const Atlas__SiteStatus *site =
            sites_get(manager->sites, (uint32_t)g_array_index(sites, uint64_t, i), arena);
        if (!site || !station_load(store, site->id, &station, arena))
            continue;
        Atlas__MountStatus *mount = station.mount;
        bool silent = false;
        int64_t heard_ns = stations_heard_ns(manager->stations, site->id, &silent);
        mount->heard_ns = MAX(mount->heard_ns, heard_ns);
        mount->silent = silent || site->state == ATLAS__SITE_STATE__SILENT;
        mount->site = site->name;
        for (const HomeRow *home = homes; home < homes + count; home++)
            if (home->site == site->id)
                MESSAGE_APPEND(arena, mount, homes,
                               bytes_of(arena_take(arena, inode_path(store, home->dir))));
        MESSAGE_APPEND(arena, status, mounts, mount);
    }
}
