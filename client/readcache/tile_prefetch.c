#include "client/readcache/tile_prefetch.h"

#include "base/budget.h"
#include "base/locks.h"
#include "client/objects/site_table.h"
#include "client/session/session.h"
#include "geo/tiles.h"

#define IDLE_US (60 * SECOND_US)
/* An open file can be read with the manager away. */
#define MAP_TIMEOUT_US (2 * SECOND_US)
#define TYPICAL_MAP_BYTES (64 * KIB)
#define MAX_SHARED_BYTES (512 * KIB)

enum {
    MAX_MAPS = 64,
    MAX_AHEAD = 128,
    /* A program that only looks at tiles gets the bytes of no more than this many. */
    LOOKUPS_PER_READ = 3
};

typedef struct {
    Arena *arena;
    const Atlas__TileMap *wire;
    GHashTable *columns; /* directory -> its place, from 1 */
    GHashTable *groups;  /* key_of() -> its place, from 1 */
} Map;

typedef struct {
    uint64_t level;
    int64_t x, y;
    int64_t dx, dy; /* the last step between neighbours */
    int64_t length, last_length;
} Run;

struct Tiles {
    Client *client;
    int credit; /* atomic: lookups that may still fetch bytes */
    GMutex lock;
    GQueue maps; /* the latest first */
    Account account;
    GArray *sites; /* that tiles have been read from */
    Run run;
    int64_t used_us;
};

Tiles *tiles_new(Client *client)
{
    Tiles *tiles = g_new(Tiles, 1);
    *tiles = (Tiles){client, .account.limit = MAX_MAPS * TYPICAL_MAP_BYTES,
                     .sites = g_array_new(FALSE, FALSE, sizeof(uint32_t))};
    return tiles;
}

static void drop_map(Tiles *tiles, GList *item)
{
    Map *map = item->data;
    g_queue_delete_link(&tiles->maps, item);
    budget_release(&tiles->account, TYPICAL_MAP_BYTES);
    g_hash_table_unref(map->columns);
    g_hash_table_unref(map->groups);
    arena_free(map->arena);
    g_free(map);
}

void tiles_expire(Tiles *tiles)
{
    LOCK(tiles);
    while (tiles->maps.tail && clock_now_us() - tiles->used_us > IDLE_US)
        drop_map(tiles, tiles->maps.tail);
}

void tiles_note_read(Tiles *tiles, uint32_t site)
{
    g_atomic_int_set(&tiles->credit, LOOKUPS_PER_READ);
    LOCK(tiles);
    tiles->used_us = clock_now_us();
    if (!ids_contain((const uint32_t *)tiles->sites->data, tiles->sites->len, site))
        g_array_append_val(tiles->sites, site);
}

bool tiles_is_level(Tiles *tiles, uint64_t dir)
{
    LOCK(tiles);
    const GList *item = tiles->maps.head;
    while (item && ((const Map *)item->data)->wire->level != dir)
        item = item->next;
    return item;
}

static void *key_of(const Atlas__TileMap *map, int64_t x, int64_t y)
{
    return GSIZE_TO_POINTER((uint64_t)(x / map->side) << 32 | (uint64_t)(y / map->side));
}

static bool is_sound(const Atlas__TileMap *map)
{
    size_t count = map->n_x;
    bool sound = map->range && map->side && map->side <= TILE_MAX_GROUP_SIDE && map->n_y == count &&
                 map->n_pack == count && map->n_start == count && map->n_length == count;
    for (size_t i = 0; sound && i < count; i++)
        sound = map->pack[i] < map->n_packs && map->start[i] + map->length[i] >= map->start[i];
    return sound;
}

/* Takes over the arena. */
static void add_map(Tiles *tiles, const Atlas__TileMap *wire, Arena *arena)
{
    assert_locked(&tiles->lock);
    Map *map = g_new(Map, 1);
    *map = (Map){arena, wire, g_hash_table_new(NULL, NULL), g_hash_table_new(NULL, NULL)};
    for (size_t i = 0; i < wire->n_columns; i++)
        g_hash_table_insert(map->columns, GSIZE_TO_POINTER(wire->columns[i]), GSIZE_TO_POINTER(i + 1));
    for (size_t i = 0; i < wire->n_x; i++)
        g_hash_table_insert(map->groups, key_of(wire, wire->x[i], wire->y[i]), GSIZE_TO_POINTER(i + 1));
    for (GList *item = tiles->maps.head; item; item = item->next) {
        const Atlas__TileMap *old = ((Map *)item->data)->wire;
        if (old->level == wire->level && old->range->x == wire->range->x && old->range->y == wire->range->y) {
            drop_map(tiles, item);
            break;
        }
    }
    while (!budget_reserve(&tiles->account, TYPICAL_MAP_BYTES))
        drop_map(tiles, tiles->maps.tail);
    g_queue_push_head(&tiles->maps, map);
}

static bool widen_within(PackRange *range, uint32_t start, uint64_t length)
{
    if (range->start < start || range->end > start + length)
        return false;
    if (length <= PACK_RANGE_MAX_BYTES) {
        range->start = start;
        range->end = start + (uint32_t)length;
    }
    return true;
}

static bool widen(const Tiles *tiles, PackRange *range)
{
    assert_locked(&tiles->lock);
    for (const GList *item = tiles->maps.head; item; item = item->next) {
        const Atlas__TileMap *map = ((const Map *)item->data)->wire;
        size_t pack = 0;
        while (pack < map->n_packs && map->packs[pack]->object != range->pack)
            pack++;
        if (pack == map->n_packs)
            continue;
        if (map->packs[pack]->length <= MAX_SHARED_BYTES && widen_within(range, 0, map->packs[pack]->length))
            return true;
        if (range->end <= map->packs[pack]->length)
            return true;
        for (size_t i = 0; i < map->n_x; i++)
            if (map->pack[i] == pack && widen_within(range, map->start[i], map->length[i]))
                return true;
    }
    return false;
}

bool tiles_find_group(Tiles *tiles, uint64_t ino, PackRange *range)
{
    g_mutex_lock(&tiles->lock);
    bool found = widen(tiles, range);
    g_mutex_unlock(&tiles->lock);
    if (found || g_atomic_int_get(&tiles->client->session->cut_off))
        return found;
    g_autoptr(Arena) arena = arena_new();
    Atlas__InodeRequest request = MESSAGE(inode_request, .ino = ino);
    const Atlas__TileMap *map =
        rpc_call(tiles->client->session->manager, "MapTiles", &request, MAP_TIMEOUT_US, arena, NULL);
    if (!map || !is_sound(map))
        return false;
    LOCK(tiles);
    add_map(tiles, map, g_steal_pointer(&arena));
    return widen(tiles, range);
}

static bool covers(const Atlas__TileMap *map, int64_t x, int64_t y)
{
    const Atlas__TileRange *range = map->range;
    return x >= range->x && x - range->x < range->columns && y >= range->y && y - range->y < range->rows;
}

/* The replica on the best site that tiles are read from. Its site is 0 if there is none. */
static PackRange best_replica(const Tiles *tiles, const Atlas__Extent *pack)
{
    SiteTable *site_table = tiles->client->session->site_table;
    PackRange best = {.pack = pack->object};
    for (size_t i = 0; i < pack->n_replicas; i++) {
        uint32_t site = pack->replicas[i]->site;
        if (ids_contain((const uint32_t *)tiles->sites->data, tiles->sites->len, site) &&
            site_table_is_answering(site_table, site) &&
            (!best.site || site_table_merit(site_table, site) > site_table_merit(site_table, best.site)))
            best = (PackRange){pack->object, site, .tag = pack->replicas[i]->tag};
    }
    return best;
}

static void prefetch_group(const Tiles *tiles, int64_t x, int64_t y)
{
    assert_locked(&tiles->lock);
    for (const GList *item = tiles->maps.head; item; item = item->next) {
        const Map *map = item->data;
        const Atlas__TileMap *wire = map->wire;
        size_t place = wire->level == tiles->run.level && covers(wire, x, y)
                           ? GPOINTER_TO_SIZE(g_hash_table_lookup(map->groups, key_of(wire, x, y)))
                           : 0;
        const Atlas__Extent *pack = place ? wire->packs[wire->pack[--place]] : NULL;
        PackRange range = pack ? best_replica(tiles, pack) : (PackRange){0};
        if (!range.site)
            continue;
        range.start = wire->start[place];
        range.end = range.start + wire->length[place];
        byte_cache_prefetch(tiles->client->byte_cache, &range);
        range.start = 0;
        range.end = pack->length <= MAX_SHARED_BYTES ? (uint32_t)pack->length : 0;
        byte_cache_prefetch(tiles->client->byte_cache, &range);
    }
}

/* Returns how many more tiles are expected in the run's direction. */
static int64_t step_to(Run *run, uint64_t level, int64_t x, int64_t y)
{
    int64_t distance = level == run->level ? ABS(x - run->x) + ABS(y - run->y) : -1;
    if (distance == 1) {
        run->dx = x - run->x;
        run->dy = y - run->y;
        run->length++;
    } else if (distance) {
        run->last_length = run->length;
        run->length = 1;
    }
    run->level = level;
    run->x = x;
    run->y = y;
    if (run->length <= run->last_length)
        return MIN(run->last_length - run->length, MAX_AHEAD);
    return run->length > 1 ? MIN(2 * run->length, MAX_AHEAD) : 0;
}

static Atlas__TileRange range_of(int64_t x, int64_t y, int64_t other_x, int64_t other_y)
{
    Atlas__TileRange range =
        MESSAGE(tile_range, .x = (uint32_t)MAX(MIN(x, other_x), 0), .y = (uint32_t)MAX(MIN(y, other_y), 0));
    range.columns = (uint32_t)MAX(x, other_x) - range.x + 1;
    range.rows = (uint32_t)MAX(y, other_y) - range.y + 1;
    return range;
}

size_t tiles_prefetch(Tiles *tiles, uint64_t dir, const char *name, Atlas__TileRange nearby[TILES_MAX_NEARBY])
{
    uint32_t y = 0;
    if (g_atomic_int_get(&tiles->credit) <= 0 || !tile_parse_row(name, &y))
        return 0;
    g_atomic_int_add(&tiles->credit, -1);
    LOCK(tiles);
    const Atlas__TileMap *map = NULL;
    size_t column = 0;
    for (const GList *item = tiles->maps.head; item && !column; item = item->next) {
        map = ((const Map *)item->data)->wire;
        column =
            GPOINTER_TO_SIZE(g_hash_table_lookup(((const Map *)item->data)->columns, GSIZE_TO_POINTER(dir)));
    }
    if (!column)
        return 0;
    Run *run = &tiles->run;
    int64_t side = MAX(map->side, 1);
    int64_t ahead = step_to(run, map->level, map->range->x + (int64_t)column - 1, y);
    for (int64_t step = 0; step < ahead + side; step += side)
        prefetch_group(tiles, run->x + run->dx * MIN(step, ahead), run->y + run->dy * MIN(step, ahead));
    int64_t west = run->x - run->x % side;
    int64_t north = run->y - run->y % side;
    nearby[0] = range_of(west, north, west + side - 1, north + side - 1);
    nearby[1] = range_of(run->x, run->y, run->x + run->dx * ahead, run->y + run->dy * ahead);
    return ahead ? 2 : 1;
}
