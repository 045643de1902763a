#include "client/readcache/small_file_cache.h"

#include "base/error.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "client/objects/site_table.h"
#include "client/session/cache.h"
#include "dcm/routes.h"
#include "proto/site.pb-c.h"

#define MAX_BYTES (64 * MIB)
#define OVERHEAD_BYTES 192
#define MAX_FETCH_BYTES (8 * MIB)
#define IDLE_US (2 * SECOND_US)
/* A site that holds only neighbours is not waited for as long as the one that was asked for. */
#define NEIGHBOUR_STALL_US (2 * SECOND_US)

enum {
    FIRST_WINDOW = 32,
    MAX_WINDOW = 4096,
    WINDOW_GROWTH = 4,
    /* A directory of no more files is worth fetching whole, in whatever order it is read. */
    SMALL_DIRECTORY = 16384
};

typedef struct {
    uint64_t object, generation;
    GBytes *bytes;
    GList age;
} Body;

struct SmallFileCache {
    Client *client;
    GMutex lock;
    GHashTable *table;
    GQueue ages; /* the oldest first */
    uint64_t bytes;
    uint64_t uses;
    int64_t used_us;
    /* How reading ahead has gone in the directory that last missed. */
    uint64_t dir;
    unsigned window, hits;
};

typedef struct {
    SmallFileCache *small_files;
    uint32_t site;
    bool wanted;
    GArray *attrs;
    GError *error;
} Fetch;

#define LOCK(small_files) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(small_files)->lock)

SmallFileCache *small_file_cache_new(Client *client)
{
    SmallFileCache *small_files = g_new(SmallFileCache, 1);
    *small_files = (SmallFileCache){.client = client, .table = g_hash_table_new(g_int64_hash, g_int64_equal)};
    return small_files;
}

static void drop(SmallFileCache *small_files, Body *body)
{
    g_hash_table_remove(small_files->table, &body->object);
    g_queue_unlink(&small_files->ages, &body->age);
    small_files->bytes -= OVERHEAD_BYTES + g_bytes_get_size(body->bytes);
    g_bytes_unref(body->bytes);
    g_free(body);
}

static void note_use(SmallFileCache *small_files)
{
    small_files->uses++;
    small_files->used_us = clock_now_us();
}

void small_file_cache_put(SmallFileCache *small_files, const Location *location, GBytes *bytes)
{
    LOCK(small_files);
    Body *body = g_hash_table_lookup(small_files->table, &location->object);
    if (body)
        drop(small_files, body);
    body = g_new(Body, 1);
    *body = (Body){location->object, location->generation, g_bytes_ref(bytes), {.data = body}};
    g_hash_table_insert(small_files->table, &body->object, body);
    g_queue_push_tail_link(&small_files->ages, &body->age);
    small_files->bytes += OVERHEAD_BYTES + g_bytes_get_size(bytes);
    while (small_files->bytes > MAX_BYTES)
        drop(small_files, small_files->ages.head->data);
    note_use(small_files);
}

static const Body *find(SmallFileCache *small_files, const Location *location)
{
    const Body *body = g_hash_table_lookup(small_files->table, &location->object);
    return body && body->generation == location->generation ? body : NULL;
}

GBytes *small_file_cache_get(SmallFileCache *small_files, const Location *location)
{
    LOCK(small_files);
    const Body *body = find(small_files, location);
    if (!body)
        return NULL;
    small_files->hits++;
    note_use(small_files);
    return g_bytes_ref(body->bytes);
}

uint64_t small_file_cache_expire(SmallFileCache *small_files)
{
    LOCK(small_files);
    for (; small_files->ages.head && clock_now_us() - small_files->used_us > IDLE_US; small_files->uses++)
        drop(small_files, small_files->ages.head->data);
    return small_files->uses;
}

static void fetch_from_site(void *item)
{
    Fetch *fetch = item;
    g_autoptr(Arena) arena = arena_new();
    Atlas__Bundle *request = MESSAGE_NEW(arena, bundle);
    for (unsigned i = 0; i < fetch->attrs->len; i++) {
        const Attr *attr = &g_array_index(fetch->attrs, Attr, i);
        Atlas__Parcel *parcel = MESSAGE_NEW(arena, parcel);
        parcel->path =
            bytes_of(arena_text(arena, object_path(attr->location.object, attr->location.tag).text));
        parcel->size = attr->size;
        MESSAGE_APPEND(arena, request, parcels, parcel);
    }
    HttpCall call = {
        .route = ROUTE_FETCH, .request = request, .stall_us = fetch->wanted ? 0 : NEIGHBOUR_STALL_US};
    const Atlas__Bundle *reply =
        site_table_post_message(fetch->small_files->client->session->site_table, fetch->site, call, false,
                                &atlas__bundle__descriptor, arena, &fetch->error);
    for (unsigned i = 0; reply && i < MIN(reply->n_parcels, fetch->attrs->len); i++) {
        const Atlas__Parcel *parcel = reply->parcels[i];
        g_autoptr(GBytes) bytes = g_bytes_new(parcel->data.data, parcel->data.len);
        if (parcel->found)
            small_file_cache_put(fetch->small_files, &g_array_index(fetch->attrs, Attr, i).location, bytes);
    }
}

static void clear_fetch(void *data)
{
    Fetch *fetch = data;
    g_array_unref(fetch->attrs);
    g_clear_error(&fetch->error);
}

static void add_to_fetches(SmallFileCache *small_files, GArray *fetches, const Attr *attr)
{
    unsigned i = 0;
    while (i < fetches->len && g_array_index(fetches, Fetch, i).site != attr->location.site)
        i++;
    if (i == fetches->len)
        g_array_append_vals(
            fetches,
            &(Fetch){small_files, attr->location.site, i == 0, g_array_new(FALSE, FALSE, sizeof(Attr)), NULL},
            1);
    g_array_append_vals(g_array_index(fetches, Fetch, i).attrs, attr, 1);
}

static unsigned next_window(SmallFileCache *small_files, uint64_t dir, unsigned total)
{
    LOCK(small_files);
    bool paying =
        dir == small_files->dir && (total <= SMALL_DIRECTORY || small_files->hits >= small_files->window / 2);
    small_files->window = paying ? MIN(small_files->window * WINDOW_GROWTH, MAX_WINDOW) : FIRST_WINDOW;
    small_files->dir = dir;
    small_files->hits = 0;
    return small_files->window;
}

static void prefer_best(SiteTable *site_table, Location *location)
{
    for (size_t i = 0; i < MAX_SPARES && location->spares[i].site; i++) {
        if (site_table_merit(site_table, location->spares[i].site) >
            site_table_merit(site_table, location->site)) {
            location->site = location->spares[i].site;
            location->tag = location->spares[i].tag;
        }
    }
}

static void add_neighbours(SmallFileCache *small_files, GArray *fetches, uint64_t ino)
{
    Client *client = small_files->client;
    g_autoptr(GArray) attrs = g_array_new(FALSE, FALSE, sizeof(Attr));
    unsigned total = 0;
    uint64_t dir = cache_neighbours(client->session->cache, ino, 0, attrs, &total);
    if (!dir)
        return;
    cache_neighbours(client->session->cache, ino, next_window(small_files, dir, total), attrs, &total);
    LOCK(small_files);
    uint64_t bytes = 0;
    for (unsigned i = 0; i < attrs->len && bytes < MAX_FETCH_BYTES; i++) {
        Attr *attr = &g_array_index(attrs, Attr, i);
        prefer_best(client->session->site_table, &attr->location);
        if (attr->size && attr->size <= BODY_MAX_FETCHED_BYTES && !attr->location.irregular &&
            !attr->location.pack_start && !find(small_files, &attr->location) &&
            site_table_is_answering(client->session->site_table, attr->location.site)) {
            add_to_fetches(small_files, fetches, attr);
            bytes += attr->size;
        }
    }
}

GBytes *small_file_cache_fetch(SmallFileCache *small_files, const Attr *attr, GError **error)
{
    GBytes *body = small_file_cache_get(small_files, &attr->location);
    if (body)
        return body;
    g_autoptr(GArray) fetches = g_array_new(FALSE, FALSE, sizeof(Fetch));
    g_array_set_clear_func(fetches, clear_fetch);
    add_to_fetches(small_files, fetches, attr);
    add_neighbours(small_files, fetches, attr->ino);
    parallel_each(fetch_from_site, fetches->data, fetches->len, sizeof(Fetch), fetches->len);
    Fetch *own = &g_array_index(fetches, Fetch, 0);
    if (own->error)
        error_set(error, EIO, "%s", own->error->message);
    return own->error ? NULL : small_file_cache_get(small_files, &attr->location);
}
