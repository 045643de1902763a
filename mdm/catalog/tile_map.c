#include "mdm/catalog/tile_map.h"

#include "base/error.h"
#include "geo/tiles.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/pack_folders.h"

enum {
    GROUPS_ACROSS_MAP = 64,
    MAX_NEARBY = 4096,
    MAX_NEARBY_COLUMNS = 256
};

static uint64_t find_numbered(Store *store, uint64_t dir, uint32_t number, const char *ending)
{
    char name[MAX_NAME_BYTES + sizeof("4294967295")];
    g_snprintf(name, sizeof(name), "%u%s", number, ending);
    return entry_find(store, dir, bytes_of(name));
}

static uint32_t place_pack(Store *store, Atlas__TileMap *map, uint64_t pack, Arena *arena)
{
    for (size_t i = map->n_packs; i > 0; i--)
        if (map->packs[i - 1]->object == pack)
            return (uint32_t)i - 1;
    Atlas__Extent *extent = MESSAGE_NEW(arena, extent);
    ObjectInfo object = {0};
    objects_load(store, pack, &object, arena);
    extent->object = pack;
    extent->length = store_number(store, "SELECT shared_end FROM pack WHERE id = ?1", INT(pack));
    for (size_t i = 0; i < object.live_count; i++) {
        Atlas__Replica *replica = MESSAGE_NEW(arena, replica);
        replica->site = object.live[i].site;
        replica->tag = object.live[i].tag;
        MESSAGE_APPEND(arena, extent, replicas, replica);
    }
    MESSAGE_APPEND(arena, map, packs, extent);
    return (uint32_t)map->n_packs - 1;
}

static void add_groups(Store *store, Atlas__TileMap *map, uint32_t zoom, bool tms, Arena *arena)
{
    const Atlas__TileRange *range = map->range;
    uint32_t across = 1U << zoom;
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT x, y, pack, start, length FROM tile_group WHERE level = ?1 AND side = ?2"
                     " AND x >= ?3 AND x < ?3 + ?5 AND y >= ?4 AND y < ?4 + ?5",
                     INT(map->level), INT(map->side), INT(range->x),
                     INT(tms ? across - range->y - range->rows : range->y), INT(range->rows));
    while (rows_next(rows)) {
        MESSAGE_APPEND(arena, map, x, rows_u32(rows, 0));
        MESSAGE_APPEND(arena, map, y, tms ? across - rows_u32(rows, 1) - map->side : rows_u32(rows, 1));
        MESSAGE_APPEND(arena, map, pack, place_pack(store, map, rows_u64(rows, 2), arena));
        MESSAGE_APPEND(arena, map, start, rows_u32(rows, 3));
        MESSAGE_APPEND(arena, map, length, rows_u32(rows, 4));
    }
}

void tile_map_draw(Store *store, uint64_t ino, Atlas__TileMap *map, Arena *arena)
{
    g_auto(Folders) folders = folders_new(store, arena);
    Naming naming = folders_name(&folders, ino);
    const Folder *column = naming.folder;
    Tile tile;
    if (!column || !column->side || !tile_parse(column->parent->name, column->name, naming.name, &tile))
        return;
    uint32_t width = MIN(column->side * GROUPS_ACROSS_MAP, 1U << tile.z);
    map->level = column->parent->ino;
    map->side = MIN(column->side, width);
    map->range = MESSAGE_NEW(arena, tile_range);
    *map->range =
        (Atlas__TileRange){map->range->base, tile.x - tile.x % width, tile.y - tile.y % width, width, width};
    for (uint32_t i = 0; i < width; i++)
        MESSAGE_APPEND(arena, map, columns, find_numbered(store, map->level, map->range->x + i, ""));
    add_groups(store, map, tile.z, policy_is_tms(&column->policy), arena);
}

static Atlas__Listing *list_rows(Store *store, const Attr *column, const Atlas__TileRange *range,
                                 const char *ending, Arena *arena)
{
    Atlas__Listing *listing = MESSAGE_NEW(arena, listing);
    listing->dir = attr_to_wire(column, arena);
    listing->more = true;
    for (uint32_t i = 0; i < range->rows; i++) {
        Attr attr = {0};
        uint64_t ino = find_numbered(store, column->ino, range->y + i, ending);
        if (!ino || !inode_load(store, ino, &attr, NULL) || !S_ISREG(attr.mode))
            continue;
        Atlas__Entry *entry = MESSAGE_NEW(arena, entry);
        entry->name = bytes_of(arena_take(arena, g_strdup_printf("%u%s", range->y + i, ending)));
        entry->attr = inode_to_wire(store, &attr, arena);
        MESSAGE_APPEND(arena, listing, entries, entry);
    }
    return listing;
}

bool tile_map_add_nearby(Store *store, const Atlas__LookupRequest *request, Atlas__Found *found, GArray *dirs,
                         Arena *arena, GError **error)
{
    const char *ending = request->n_nearby ? tile_parse_row(bytes_text(request->name), &(uint32_t){0}) : NULL;
    uint64_t level = ending ? inode_parent(store, request->dir) : 0;
    for (uint64_t i = 0, tiles = 0, columns = 0; level && i < request->n_nearby; i++) {
        const Atlas__TileRange *range = request->nearby[i];
        columns += range->columns;
        tiles += (uint64_t)range->columns * range->rows;
        if (columns > MAX_NEARBY_COLUMNS || tiles > MAX_NEARBY)
            return fail(error, EINVAL, "a lookup may ask for %d nearby tiles, in %d columns", MAX_NEARBY,
                        MAX_NEARBY_COLUMNS);
        for (uint32_t at = 0; at < range->columns; at++) {
            Attr column = {0};
            if (!inode_load_directory(store, find_numbered(store, level, range->x + at, ""), &column, NULL))
                continue;
            MESSAGE_APPEND(arena, found, nearby, list_rows(store, &column, range, ending, arena));
            g_array_append_val(dirs, column.ino);
        }
    }
    return true;
}
