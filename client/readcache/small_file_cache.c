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

struct Bodies {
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
    Bodies *bodies;
    uint32_t site;
    bool wanted;
    GArray *attrs;
    GError *error;
} Fetch;

#define LOCK(bodies) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(bodies)->lock)

Bodies *bodies_new(Client *client)
{
    Bodies *bodies = g_new(Bodies, 1);
    *bodies = (Bodies){.client = client, .table = g_hash_table_new(g_int64_hash, g_int64_equal)};
    return bodies;
}

static void drop(Bodies *bodies, Body *body)
{
    g_hash_table_remove(bodies->table, &body->object);
    g_queue_unlink(&bodies->ages, &body->age);
    bodies->bytes -= OVERHEAD_BYTES + g_bytes_get_size(body->bytes);
    g_bytes_unref(body->bytes);
    g_free(body);
}

static void note_use(Bodies *bodies)
{
    bodies->uses++;
    bodies->used_us = clock_now_us();
}

void bodies_put(Bodies *bodies, const Location *location, GBytes *bytes)
{
    LOCK(bodies);
    Body *body = g_hash_table_lookup(bodies->table, &location->object);
    if (body)
        drop(bodies, body);
    body = g_new(Body, 1);
    *body = (Body){location->object, location->generation, g_bytes_ref(bytes), {.data = body}};
    g_hash_table_insert(bodies->table, &body->object, body);
    g_queue_push_tail_link(&bodies->ages, &body->age);
    bodies->bytes += OVERHEAD_BYTES + g_bytes_get_size(bytes);
    while (bodies->bytes > MAX_BYTES)
        drop(bodies, bodies->ages.head->data);
    note_use(bodies);
}

static const Body *find(Bodies *bodies, const Location *location)
{
    const Body *body = g_hash_table_lookup(bodies->table, &location->object);
    return body && body->generation == location->generation ? body : NULL;
}

GBytes *bodies_get(Bodies *bodies, const Location *location)
{
    LOCK(bodies);
    const Body *body = find(bodies, location);
    if (!body)
        return NULL;
    bodies->hits++;
    note_use(bodies);
    return g_bytes_ref(body->bytes);
}

uint64_t bodies_expire(Bodies *bodies)
{
    LOCK(bodies);
    for (; bodies->ages.head && clock_now_us() - bodies->used_us > IDLE_US; bodies->uses++)
        drop(bodies, bodies->ages.head->data);
    return bodies->uses;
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
    const Atlas__Bundle *reply = roster_post_message(fetch->bodies->client->roster, fetch->site, call, false,
                                                     &atlas__bundle__descriptor, arena, &fetch->error);
    for (unsigned i = 0; reply && i < MIN(reply->n_parcels, fetch->attrs->len); i++) {
        const Atlas__Parcel *parcel = reply->parcels[i];
        g_autoptr(GBytes) bytes = g_bytes_new(parcel->data.data, parcel->data.len);
        if (parcel->found)
            bodies_put(fetch->bodies, &g_array_index(fetch->attrs, Attr, i).location, bytes);
    }
}

static void clear_fetch(void *data)
{
    Fetch *fetch = data;
    g_array_unref(fetch->attrs);
    g_clear_error(&fetch->error);
}

static void add_to_fetches(Bodies *bodies, GArray *fetches, const Attr *attr)
{
    unsigned i = 0;
    while (i < fetches->len && g_array_index(fetches, Fetch, i).site != attr->location.site)
        i++;
    if (i == fetches->len)
        g_array_append_vals(
            fetches,
            &(Fetch){bodies, attr->location.site, i == 0, g_array_new(FALSE, FALSE, sizeof(Attr)), NULL}, 1);
    g_array_append_vals(g_array_index(fetches, Fetch, i).attrs, attr, 1);
}

static unsigned next_window(Bodies *bodies, uint64_t dir, unsigned total)
{
    LOCK(bodies);
    bool paying = dir == bodies->dir && (total <= SMALL_DIRECTORY || bodies->hits >= bodies->window / 2);
    bodies->window = paying ? MIN(bodies->window * WINDOW_GROWTH, MAX_WINDOW) : FIRST_WINDOW;
    bodies->dir = dir;
    bodies->hits = 0;
    return bodies->window;
}

static void prefer_best(Roster *roster, Location *location)
{
    for (size_t i = 0; i < MAX_SPARES && location->spares[i].site; i++) {
        if (roster_merit(roster, location->spares[i].site) > roster_merit(roster, location->site)) {
            location->site = location->spares[i].site;
            location->tag = location->spares[i].tag;
        }
    }
}

static void add_neighbours(Bodies *bodies, GArray *fetches, uint64_t ino)
{
    Client *client = bodies->client;
    g_autoptr(GArray) attrs = g_array_new(FALSE, FALSE, sizeof(Attr));
    unsigned total = 0;
    uint64_t dir = cache_neighbours(client->cache, ino, 0, attrs, &total);
    if (!dir)
        return;
    cache_neighbours(client->cache, ino, next_window(bodies, dir, total), attrs, &total);
    LOCK(bodies);
    uint64_t bytes = 0;
    for (unsigned i = 0; i < attrs->len && bytes < MAX_FETCH_BYTES; i++) {
        Attr *attr = &g_array_index(attrs, Attr, i);
        prefer_best(client->roster, &attr->location);
        if (attr->size && attr->size <= BODY_MAX_FETCHED_BYTES && !attr->location.irregular &&
            !attr->location.pack_start && !find(bodies, &attr->location) &&
            roster_is_answering(client->roster, attr->location.site)) {
            add_to_fetches(bodies, fetches, attr);
            bytes += attr->size;
        }
    }
}

GBytes *bodies_fetch(Bodies *bodies, const Attr *attr, GError **error)
{
    GBytes *body = bodies_get(bodies, &attr->location);
    if (body)
        return body;
    g_autoptr(GArray) fetches = g_array_new(FALSE, FALSE, sizeof(Fetch));
    g_array_set_clear_func(fetches, clear_fetch);
    add_to_fetches(bodies, fetches, attr);
    add_neighbours(bodies, fetches, attr->ino);
    parallel_each(fetch_from_site, fetches->data, fetches->len, sizeof(Fetch), fetches->len);
    Fetch *own = &g_array_index(fetches, Fetch, 0);
    if (own->error)
        error_set(error, EIO, "%s", own->error->message);
    return own->error ? NULL : bodies_get(bodies, &attr->location);
}
