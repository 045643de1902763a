#include "mdm/packs/survey.h"

#include "base/clock.h"
#include "geo/tiles.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"
#include "mdm/sites/sites.h"

#include <xxhash.h>

enum {
    FILES_PER_ROUND = 100000
};

/* The note of a tile that is being looked at: its pack, or 0, and this if it lies there as part of another
 * group.
 */
#define ASTRAY ((uint64_t)1 << 63)

typedef struct {
    Survey *survey;
    Store *store;
    Folders folders;
    GHashTable *seen;     /* directories, and files with several names */
    GHashTable *readable; /* object -> 1 if it is, 2 if not */
    GArray *tiles;
} Look;

static GArray *new_numbers(void)
{
    return g_array_new(FALSE, FALSE, sizeof(uint64_t));
}

Survey survey_new(Manager *manager, int64_t quiet_ns)
{
    return (Survey){manager,       quiet_ns,      g_array_new(FALSE, FALSE, sizeof(Packable)),
                    new_numbers(), new_numbers(), new_numbers()};
}

void survey_clear(Survey *survey)
{
    g_array_unref(survey->to_pack);
    g_array_unref(survey->to_extract);
    g_array_unref(survey->to_trim);
    g_array_unref(survey->later);
}

uint64_t survey_site_set(Store *store, uint64_t pack)
{
    g_autoptr(GArray) sites = rows_collect(store_select(
        store, "SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE " ORDER BY site",
        INT(pack)));
    return sites->len ? XXH3_64bits(sites->data, sites->len * sizeof(uint64_t)) : 0;
}

static bool is_new(Look *look, uint64_t number)
{
    return g_hash_table_add(look->seen, GSIZE_TO_POINTER(number));
}

static bool put_off(const Look *look, const Folder *folder)
{
    GArray *later = look->survey->later;
    if (!later->len || g_array_index(later, uint64_t, later->len - 1) != folder->ino)
        g_array_append_vals(later, &folder->ino, 1);
    return false;
}

static bool is_readable(const Look *look, uint64_t object)
{
    g_autoptr(Rows) rows = store_select(
        look->store, "SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE, INT(object));
    while (rows_next(rows))
        if (sites_serves(look->survey->manager->sites, rows_u32(rows, 0)))
            return true;
    return false;
}

static bool pack_is_readable(Look *look, uint64_t pack)
{
    size_t known = GPOINTER_TO_SIZE(g_hash_table_lookup(look->readable, GSIZE_TO_POINTER(pack)));
    if (!known) {
        known = is_readable(look, pack) ? 1 : 2;
        g_hash_table_insert(look->readable, GSIZE_TO_POINTER(pack), GSIZE_TO_POINTER(known));
    }
    return known == 1;
}

/* For a file with an object of its own. An adopted one stays where its owner put it. */
static bool can_be_packed(const Look *look, const Folder *folder, uint64_t ino)
{
    g_autoptr(Rows) rows = store_select(
        look->store,
        "SELECT o.id, o.changed, EXISTS(SELECT 1 FROM hold WHERE ino = ?1), i.size, i.blocks FROM inode i"
        " CROSS JOIN extent e ON e.ino = i.ino CROSS JOIN object o ON o.id = e.object"
        " WHERE i.ino = ?1 AND e.start = 0 AND e.length = 0"
        " AND NOT EXISTS(SELECT 1 FROM replica WHERE object = o.id AND path IS NOT NULL)",
        INT(ino));
    if (!rows_next(rows) || !packable_has_size(rows_u64(rows, 3), rows_u64(rows, 4) * BLOCK_BYTES))
        return false;
    int64_t age_ns = clock_wall_ns() - rows_int(rows, 1);
    return (!rows_int(rows, 2) && (age_ns < 0 || age_ns >= look->survey->quiet_ns) &&
            is_readable(look, rows_u64(rows, 0))) ||
           put_off(look, folder);
}

/* Where a file lay before it was written, if its versions still say. */
static uint64_t former_pack(const Look *look, uint64_t ino)
{
    return store_number(look->store,
                        "SELECT p.pack FROM version v CROSS JOIN packed p ON p.ino = v.ino"
                        " WHERE v.file = ?1 ORDER BY v.replaced DESC",
                        INT(ino));
}

static void add_to_pack(const Look *look, Packable file, uint64_t like)
{
    file.note = like;
    file.kind ^= file.note ? survey_site_set(look->store, file.note) : 0;
    g_array_append_val(look->survey->to_pack, file);
}

static void look_at_versions(Look *look, const Folder *folder)
{
    g_autoptr(Rows) rows = store_select(
        look->store,
        "SELECT v.file, v.ino, i.size, e.name, v.pending, p.pack FROM entry e CROSS JOIN version v ON v.file "
        "= e.ino"
        " CROSS JOIN inode i ON i.ino = v.ino LEFT JOIN packed p ON p.ino = v.ino WHERE e.dir = ?1"
        " ORDER BY e.name, v.replaced DESC",
        INT(folder->ino));
    uint64_t allowed[] = {0, (uint64_t)policy_number(&folder->policy, POLICY_VERSIONS)};
    for (uint64_t count = 0; rows_next(rows);) {
        count = (rows_u64(rows, 0) == allowed[0] ? count : 1) + !rows_int(rows, 4);
        allowed[0] = rows_u64(rows, 0);
        Packable version = packable_of(folder, rows_text(rows, 3), rows_u64(rows, 2), true);
        version.id = rows_u64(rows, 1);
        if (count > allowed[1])
            g_array_append_vals(look->survey->to_trim, allowed, G_N_ELEMENTS(allowed));
        else if (!rows_int(rows, 4) && !rows_int(rows, 5) && is_new(look, version.id) &&
                 can_be_packed(look, folder, version.id))
            add_to_pack(look, version, former_pack(look, allowed[0]));
    }
}

static void look_at_files(Look *look, const Folder *folder)
{
    g_autoptr(Rows) rows =
        store_select(look->store,
                     "SELECT i.ino, e.name, i.size, i.nlink, p.pack, p.tile_group FROM entry e CROSS JOIN "
                     "inode i ON i.ino = e.ino"
                     " LEFT JOIN packed p ON p.ino = i.ino WHERE e.dir = ?1 AND " IS_REGULAR("i"),
                     INT(folder->ino));
    while (rows_next(rows)) {
        bool linked = rows_int(rows, 3) > 1;
        uint64_t pack = rows_u64(rows, 4);
        Packable file = packable_of(folder, rows_text(rows, 1), rows_u64(rows, 2), linked);
        file.id = rows_u64(rows, 0);
        file.note = pack | (pack && file.group != rows_u64(rows, 5) ? ASTRAY : 0);
        bool counts =
            pack ? file.group && (pack_is_readable(look, pack) || put_off(look, folder))
                 : (!linked || (is_new(look, file.id) && folders_all_pack(&look->folders, file.id))) &&
                       can_be_packed(look, folder, file.id);
        if (counts && file.group)
            g_array_append_val(look->tiles, file);
        else if (counts)
            add_to_pack(look, file, former_pack(look, file.id));
    }
    look_at_versions(look, folder);
}

/* A group that is not whole in one pack is written again, where its oldest part lies. */
static void look_at_group(const Look *look, const Packable *tiles, size_t count)
{
    bool fits = packable_group_fits(tiles, count);
    bool whole = true;
    uint64_t oldest = 0;
    for (const Packable *tile = tiles; tile < tiles + count; tile++) {
        uint64_t pack = tile->note & ~ASTRAY;
        whole &= pack && tile->note == (tiles->note & ~ASTRAY);
        oldest = pack && (!oldest || pack < oldest) ? pack : oldest;
    }
    for (size_t i = 0; !oldest && i < count; i++)
        oldest = former_pack(look, tiles[i].id);
    for (const Packable *tile = tiles; !whole && tile < tiles + count; tile++)
        if (fits || !tile->note)
            add_to_pack(look, *tile, oldest);
}

/* A column of tiles is looked at with the others of its groups. */
static void look_at_strip(Look *look, const Folder *folder)
{
    g_array_set_size(look->tiles, 0);
    look_at_files(look, folder);
    uint32_t column = 0;
    bool is_column = folder->side && tile_parse_number(folder->name, &column);
    for (uint32_t i = 0; is_column && i < folder->side; i++) {
        g_autofree char *name = g_strdup_printf("%u", column - column % folder->side + i);
        const Folder *beside =
            folders_get(&look->folders, entry_find(look->store, folder->parent->ino, bytes_of(name)));
        if (beside && beside->side == folder->side && is_new(look, beside->ino))
            look_at_files(look, beside);
    }
    packables_sort(look->tiles);
    Packable *tiles = (Packable *)look->tiles->data;
    for (size_t first = 0, end = 0; first < look->tiles->len; first = end) {
        while (end < look->tiles->len && packable_shares_group(&tiles[first], &tiles[end]))
            end++;
        look_at_group(look, &tiles[first], end - first);
    }
}

static void look_for_strays(const Look *look, const Folder *folder)
{
    g_autoptr(Rows) rows = store_select(
        look->store,
        "SELECT p.ino FROM entry e CROSS JOIN packed p ON p.ino = e.ino WHERE e.dir = ?1 ORDER BY p.pack",
        INT(folder->ino));
    while (rows_next(rows))
        g_array_append_vals(look->survey->to_extract, &(uint64_t){rows_u64(rows, 0)}, 1);
}

void survey_directories(Survey *survey, Store *store, const GArray *dirs, unsigned *next)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) readable = g_hash_table_new(NULL, NULL);
    g_autoptr(GArray) tiles = g_array_new(FALSE, FALSE, sizeof(Packable));
    Look look = {survey, store, folders_new(store, arena), seen, readable, tiles};
    bool any_pack = store_number(store, "SELECT 1 FROM pack");
    for (; *next < dirs->len && survey->to_pack->len + survey->to_extract->len < FILES_PER_ROUND &&
           g_hash_table_size(look.folders.known) < FILES_PER_ROUND;
         (*next)++) {
        const Folder *folder = folders_get(&look.folders, g_array_index(dirs, uint64_t, *next));
        if (!folder || !is_new(&look, folder->ino))
            continue;
        if (policy_packs(&folder->policy))
            look_at_strip(&look, folder);
        else if (any_pack)
            look_for_strays(&look, folder);
    }
    folders_clear(&look.folders);
}

void survey_pack(Survey *survey, Store *store, uint64_t pack)
{
    g_autoptr(Arena) arena = arena_new();
    g_auto(Folders) folders = folders_new(store, arena);
    uint64_t whereabouts = survey_site_set(store, pack);
    Folder nowhere = {.kind = store_number(store, "SELECT kind FROM pack WHERE id = ?1", INT(pack))};
    g_autoptr(Rows) rows = store_select(
        store, "SELECT i.ino, i.size FROM packed p CROSS JOIN inode i ON i.ino = p.ino WHERE p.pack = ?1",
        INT(pack));
    while (rows_next(rows)) {
        Naming naming = folders_name(&folders, rows_u64(rows, 0));
        Packable file = packable_of(naming.folder ? naming.folder : &nowhere, naming.name, rows_u64(rows, 1),
                                    !naming.alone);
        file.id = rows_u64(rows, 0);
        file.note = pack;
        file.kind ^= whereabouts;
        g_array_append_val(survey->to_pack, file);
    }
}

void survey_list_tree(Store *store, uint64_t top, GArray *dirs)
{
    unsigned next = dirs->len;
    for (g_array_append_val(dirs, top); next < dirs->len; next++) {
        g_autoptr(Rows) rows =
            store_select(store,
                         "SELECT i.ino FROM inode d CROSS JOIN entry e ON e.dir = d.ino CROSS JOIN inode i"
                         " ON i.ino = e.ino WHERE d.ino = ?1 AND d.nlink > 2 AND " IS_DIRECTORY("i"),
                         INT(g_array_index(dirs, uint64_t, next)));
        while (rows_next(rows))
            g_array_append_vals(dirs, &(uint64_t){rows_u64(rows, 0)}, 1);
    }
}
