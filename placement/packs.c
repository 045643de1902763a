#include "placement/packs.h"

#include "geo/tiles.h"

#include <xxhash.h>

/* For a pack's header and trailer, and an index that does not compress. */
#define SPARE_BYTES (128 * KIB)
#define MAX_HOLE_BYTES (256 * KIB)

enum {
    /* Of the fields beside the name. */
    ENTRY_BYTES = 144,
    DIRECTORY_ENTRY_BYTES = 48
};

void folder_derive(Folder *folder)
{
    const Folder *parent = folder->parent;
    const char *const *values = folder->policy.values;
    bool inherits = parent && g_str_equal(parent->policy.values[POLICY_LAYOUT], values[POLICY_LAYOUT]);
    folder->top = inherits ? parent->top : folder->ino;
    folder->kind = XXH3_64bits_withSeed(values[POLICY_SITES], strlen(values[POLICY_SITES]),
                                        folder->top * (POLICY_MAX_REPLICAS + 1) +
                                            (uint64_t)policy_number(&folder->policy, POLICY_REPLICAS));
    for (PolicyKey key = POLICY_KEEP; key <= POLICY_EVICT_AFTER && policy_keeps(&folder->policy); key++)
        folder->kind = XXH3_64bits_withSeed(values[key], strlen(values[key]), folder->kind);
    folder->path_bytes = parent ? parent->path_bytes + DIRECTORY_ENTRY_BYTES + strlen(folder->name) : 0;
    bool deep_enough = parent && parent->parent;
    folder->side = deep_enough && policy_has_tiles(&folder->policy)
                       ? (uint32_t)policy_number(&folder->policy, POLICY_GROUP)
                       : 0;
}

bool packable_has_size(uint64_t size, uint64_t stored_bytes)
{
    /* A filesystem that compresses stores less than the size too, but seldom under a quarter. */
    return size < PACK_FILE_LIMIT_BYTES && (size <= MAX_HOLE_BYTES || size / 4 <= stored_bytes);
}

Packable packable_of(const Folder *folder, const char *name, uint64_t size, bool several_names)
{
    Packable file = {.kind = folder->kind,
                     .dir = folder->ino,
                     .size = (uint32_t)MIN(size, PACK_FILE_LIMIT_BYTES),
                     .entry_bytes = ENTRY_BYTES + (uint32_t)strlen(name),
                     .path_bytes = (uint32_t)MIN(folder->path_bytes, PACK_MAX_INDEX_BYTES)};
    Tile tile;
    if (folder->side && !several_names && tile_parse(folder->parent->name, folder->name, name, &tile)) {
        file.group = tile_group(policy_is_tms(&folder->policy) ? tile_flip(tile) : tile, folder->side);
        file.layer = folder->parent->parent->ino;
    }
    return file;
}

bool packable_shares_group(const Packable *a, const Packable *b)
{
    return a->group && a->group == b->group && a->layer == b->layer && a->kind == b->kind;
}

typedef struct {
    uint64_t files, bytes, index_bytes;
} Load;

static void add_to_load(Load *load, const Packable *file)
{
    uint64_t index_bytes =
        file->entry_bytes + (load->files && file[-1].dir == file->dir ? 0 : file->path_bytes);
    load->files++;
    load->bytes += file->size + index_bytes;
    load->index_bytes += index_bytes;
}

static bool fits(const Load *load, uint64_t times)
{
    return load->files * times <= PACK_MAX_FILES && load->bytes * times <= PACK_MAX_BYTES - SPARE_BYTES &&
           load->index_bytes * times <= PACK_MAX_INDEX_BYTES;
}

bool packable_group_fits(const Packable *tiles, size_t count)
{
    Load load = {0};
    for (size_t i = 0; i < count; i++)
        add_to_load(&load, &tiles[i]);
    return fits(&load, 2);
}

static int compare(const void *first, const void *second)
{
    const Packable *a = first;
    const Packable *b = second;
    if (a->kind != b->kind)
        return a->kind > b->kind ? 1 : -1;
    /* What is not a tile has the layer 0, and so comes last. */
    if (a->layer != b->layer)
        return a->layer < b->layer ? 1 : -1;
    if (a->group != b->group)
        return tile_group_order(a->group) > tile_group_order(b->group) ? 1 : -1;
    if (a->dir != b->dir)
        return a->dir > b->dir ? 1 : -1;
    return (a->id > b->id) - (a->id < b->id);
}

void packables_sort(GArray *files)
{
    g_array_sort(files, compare);
}

size_t packables_take(const GArray *files, size_t first)
{
    g_assert(first < files->len);
    const Packable *from = &g_array_index(files, Packable, first);
    Load load = {0};
    size_t whole = 0;
    size_t count = 1;
    for (add_to_load(&load, from); first + count < files->len && from[count].kind == from->kind; count++) {
        whole = packable_shares_group(&from[count - 1], &from[count]) ? whole : count;
        add_to_load(&load, &from[count]);
        if (!fits(&load, 1))
            return whole ? whole : count;
    }
    return count;
}
