#include "client/readcache/small_file_fetch.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "client/objects/site_table.h"
#include "client/session/cache.h"
#include "dcm/routes.h"
#include "proto/site.pb-c.h"

#define MAX_FETCH_BYTES (8 * MIB)
/* A site that holds only neighbours is not waited for as long as the one that was asked for. */
#define NEIGHBOUR_STALL_US (2 * SECOND_US)

enum {
    FIRST_WINDOW = 32,
    MAX_WINDOW = 4096,
    WINDOW_GROWTH = 4,
    /* A directory of no more files is worth fetching whole, in whatever order it is read. */
    SMALL_DIRECTORY = 16384
};

/* How fetching neighbours has gone in the directory that last missed. */
struct SmallFileFetcher {
    GMutex lock;
    uint64_t dir;
    unsigned window;
    int hits; /* atomic */
};

typedef struct {
    Client *client;
    uint32_t site;
    bool wanted;
    GArray *attrs;
    GError *error;
} Fetch;

SmallFileFetcher *small_file_fetcher_new(void)
{
    return g_new0(SmallFileFetcher, 1);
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
        site_table_post_message(fetch->client->session->site_table, fetch->site, call, false,
                                &atlas__bundle__descriptor, arena, &fetch->error);
    for (unsigned i = 0; reply && i < MIN(reply->n_parcels, fetch->attrs->len); i++) {
        const Atlas__Parcel *parcel = reply->parcels[i];
        g_autoptr(GBytes) bytes = g_bytes_new(parcel->data.data, parcel->data.len);
        if (parcel->found)
            byte_cache_put(fetch->client->byte_cache, &g_array_index(fetch->attrs, Attr, i).location, bytes);
    }
}

static void clear_fetch(void *data)
{
    Fetch *fetch = data;
    g_array_unref(fetch->attrs);
    g_clear_error(&fetch->error);
}

static void add_to_fetches(Client *client, GArray *fetches, const Attr *attr)
{
    unsigned i = 0;
    while (i < fetches->len && g_array_index(fetches, Fetch, i).site != attr->location.site)
        i++;
    if (i == fetches->len)
        g_array_append_vals(
            fetches,
            &(Fetch){client, attr->location.site, i == 0, g_array_new(FALSE, FALSE, sizeof(Attr)), NULL}, 1);
    g_array_append_vals(g_array_index(fetches, Fetch, i).attrs, attr, 1);
}

static unsigned next_window(SmallFileFetcher *fetcher, uint64_t dir, unsigned total)
{
    LOCK(fetcher);
    unsigned hits = (unsigned)g_atomic_int_exchange(&fetcher->hits, 0);
    bool paying = dir == fetcher->dir && (total <= SMALL_DIRECTORY || hits >= fetcher->window / 2);
    fetcher->window = paying ? MIN(fetcher->window * WINDOW_GROWTH, MAX_WINDOW) : FIRST_WINDOW;
    fetcher->dir = dir;
    return fetcher->window;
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

static void add_neighbours(Client *client, GArray *fetches, uint64_t ino)
{
    g_autoptr(GArray) attrs = g_array_new(FALSE, FALSE, sizeof(Attr));
    unsigned total = 0;
    uint64_t dir = cache_neighbours(client->session->cache, ino, 0, attrs, &total);
    if (!dir)
        return;
    cache_neighbours(client->session->cache, ino, next_window(client->small_files, dir, total), attrs,
                     &total);
    uint64_t bytes = 0;
    for (unsigned i = 0; i < attrs->len && bytes < MAX_FETCH_BYTES; i++) {
        Attr *attr = &g_array_index(attrs, Attr, i);
        prefer_best(client->session->site_table, &attr->location);
        g_autoptr(GBytes) cached = byte_cache_get(client->byte_cache, &attr->location);
        if (attr->size && attr->size <= SMALL_FILE_MAX_BYTES && !attr->location.irregular &&
            !attr->location.pack_start && !cached &&
            site_table_is_answering(client->session->site_table, attr->location.site)) {
            add_to_fetches(client, fetches, attr);
            bytes += attr->size;
        }
    }
}

static bool fetch_with_neighbours(Client *client, const Attr *attr, GError **error)
{
    g_autoptr(GArray) fetches = g_array_new(FALSE, FALSE, sizeof(Fetch));
    g_array_set_clear_func(fetches, clear_fetch);
    add_to_fetches(client, fetches, attr);
    add_neighbours(client, fetches, attr->ino);
    parallel_each(fetch_from_site, fetches->data, fetches->len, sizeof(Fetch), fetches->len);
    const Fetch *own = &g_array_index(fetches, Fetch, 0);
    return !own->error || fail(error, EIO, "%s", own->error->message);
}

GBytes *small_file_get(Client *client, const Location *location)
{
    GBytes *bytes = byte_cache_get(client->byte_cache, location);
    if (bytes)
        g_atomic_int_inc(&client->small_files->hits);
    return bytes;
}

GBytes *small_file_fetch(Client *client, const Attr *attr, GError **error)
{
    GBytes *bytes = small_file_get(client, &attr->location);
    return bytes || !fetch_with_neighbours(client, attr, error) ? bytes
                                                                : small_file_get(client, &attr->location);
}
