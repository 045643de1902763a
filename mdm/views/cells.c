/* MapCells: a census of what lies in each cell on each site. */
#include "mdm/views/views.h"

#include "base/error.h"
#include "geo/geohash.h"
#include "mdm/replication/object_walk.h"
#include "proto/segment.h"

enum {
    MAX_CELLS = 2000,
    MAX_FILES = 100000
};

/* What one site has in one cell. */
typedef struct {
    char cell[GEOHASH_MAX_LENGTH + 1];
    uint32_t site;
    uint64_t objects, bytes;
} Share;

typedef struct {
    const Atlas__CellsRequest *request;
    Atlas__CellMap *map;
    GTree *cells;  /* of Share, by cell and then site */
    GTree *totals; /* the same, with "" for every cell */
    unsigned length, files;
    int crowd; /* how many shares make it worth counting the cells again */
} Census;

static int compare_shares(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    const Share *one = a, *other = b;
    int order = strcmp(one->cell, other->cell);
    return order ? order : (one->site > other->site) - (one->site < other->site);
}

static GTree *shares_new(void)
{
    return g_tree_new_full(compare_shares, NULL, g_free, NULL);
}

/* Adds it under the first `length` characters of its cell. */
static void add_share(GTree *shares, Share more, unsigned length)
{
    more.cell[length] = '\0';
    Share *known = g_tree_lookup(shares, &more);
    if (known) {
        known->objects += more.objects;
        known->bytes += more.bytes;
        return;
    }
    known = g_memdup2(&more, sizeof(more));
    g_tree_insert(shares, known, known);
}

static unsigned count_cells(GTree *shares)
{
    unsigned count = 0;
    const char *last = "";
    for (GTreeNode *node = g_tree_node_first(shares); node; node = g_tree_node_next(node)) {
        const Share *share = g_tree_node_value(node);
        count += !g_str_equal(share->cell, last);
        last = share->cell;
    }
    return count;
}

static void coarsen(Census *census)
{
    unsigned most = census->request->most ? MIN(census->request->most, MAX_CELLS) : MAX_CELLS;
    while (count_cells(census->cells) > most && census->length > 1) {
        g_autoptr(GTree) finer = census->cells;
        census->cells = shares_new();
        census->map->cut_to = --census->length;
        for (GTreeNode *node = g_tree_node_first(finer); node; node = g_tree_node_next(node))
            add_share(census->cells, *(const Share *)g_tree_node_value(node), census->length);
    }
}

static void count_object(const Visit *file G_GNUC_UNUSED, const ObjectInfo *object, const char *geohash,
                         void *context)
{
    Census *census = context;
    const Atlas__Box *box = census->request->box;
    bool wanted =
        geohash && *geohash && (!box || geo_box_touches(geohash_bounds(geohash), box_from_wire(box)));
    for (size_t i = 0; i < object->live_count; i++) {
        Share share = {.site = object->live[i].site, .objects = 1, .bytes = object->size};
        add_share(census->totals, share, 0);
        if (!wanted)
            continue;
        g_strlcpy(share.cell, geohash, sizeof(share.cell));
        add_share(census->cells, share, census->length);
    }
}

static bool count_file(void *context, GError **error)
{
    Census *census = context;
    /* Cells are joined along the way too, to bound the memory. */
    if (g_tree_nnodes(census->cells) > census->crowd) {
        coarsen(census);
        census->crowd = 2 * g_tree_nnodes(census->cells) + MAX_CELLS;
    }
    census->map->incomplete = ++census->files >= MAX_FILES;
    return !census->map->incomplete || fail_code(error, E2BIG);
}

static bool may_read(const Attr *attr, void *context)
{
    const Atlas__CellsRequest *request = ((const Census *)context)->request;
    return attr_permits(attr, S_ISDIR(attr->mode) ? S_IROTH | S_IXOTH : S_IROTH, request->uid, request->gids,
                        request->n_gids);
}

static bool take_census(Store *store, void *context, GError **error)
{
    Census *census = context;
    Attr start = {0};
    g_autoptr(GError) cause = NULL;
    ObjectWalk walk = {.visit = count_object, .context = census, .after = count_file};
    return inode_load(store, census->request->ino, &start, error) &&
           (object_walk_from(store, &walk, &start, census->request->dir, may_read, &cause) ||
            census->map->incomplete || error_move(error, &cause));
}

static Atlas__CellShare *to_wire(const Share *share, Arena *arena)
{
    Atlas__CellShare *wire = MESSAGE_NEW(arena, cell_share);
    wire->cell = arena_text(arena, share->cell);
    wire->site = share->site;
    wire->objects = share->objects;
    wire->bytes = share->bytes;
    return wire;
}

bool handle_map_cells(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Census census = {call->request, call->reply, shares_new(), shares_new(), .length = GEOHASH_MAX_LENGTH};
    leases_flush(manager->leases, false);
    bool ok = catalog_read(manager->catalog, take_census, &census, error);
    coarsen(&census);
    for (GTreeNode *node = g_tree_node_first(census.cells); node; node = g_tree_node_next(node))
        MESSAGE_APPEND(call->arena, census.map, cells, to_wire(g_tree_node_value(node), call->arena));
    for (GTreeNode *node = g_tree_node_first(census.totals); node; node = g_tree_node_next(node))
        MESSAGE_APPEND(call->arena, census.map, totals, to_wire(g_tree_node_value(node), call->arena));
    g_tree_unref(census.cells);
    g_tree_unref(census.totals);
    return ok;
}
