#include "mdm/packs/survey.h"

#include "base/clock.h"
#include "geo/tiles.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/pack_queries.h"
#include "mdm/catalog/packs.h"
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

Survey survey_new(Manager *manager, int64_t quiet_ns)
{
    return (Survey){manager,       quiet_ns,      g_array_new(FALSE, FALSE, sizeof(Packable)),
                    numbers_new(), numbers_new(), numbers_new()};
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
    g_autoptr(GArray) sites = objects_live_sites(store, pack);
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
    g_autoptr(GArray) sites = objects_live_sites(look->store, object);
    for (unsigned i = 0; i < sites->len; i++)
        if (sites_serves(look->survey->manager->sites, (uint32_t)g_array_index(sites, uint64_t, i)))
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
    LooseFile file;
    if (!packs_load_loose_file(look->store, ino, &file) || !packable_has_size(file.size, file.stored_bytes))
        return false;
    int64_t age_ns = clock_wall_ns() - file.changed_ns;
    return (!file.held && (age_ns < 0 || age_ns >= look->survey->quiet_ns) &&
            is_readable(look, file.object)) ||
           put_off(look, folder);
}

static void add_to_pack(const Look *look, Packable file, uint64_t like)
{
    file.note = like;
    file.kind ^= file.note ? survey_site_set(look->store, file.note) : 0;
    g_array_append_val(look->survey->to_pack, file);
}

static void look_at_versions(Look *look, const Folder *folder)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const PackEntry *versions = packs_list_versions_in(look->store, folder->ino, &count, arena);
    uint64_t allowed = (uint64_t)policy_number(&folder->policy, POLICY_VERSIONS);
    /* The file itself is its first version. */
    for (uint64_t i = 0, number = 0; i < count; i++) {
        const PackEntry *entry = &versions[i];
        number = (i && entry->version_of == versions[i - 1].version_of ? number : 1) + !entry->pending;
        Packable version = packable_of(folder, entry->name, entry->size, true);
        version.id = entry->ino;
        if (number > allowed)
            g_array_append_vals(look->survey->to_trim, (uint64_t[]){entry->version_of, allowed}, 2);
        else if (!entry->pending && !entry->pack && is_new(look, version.id) &&
                 can_be_packed(look, folder, version.id))
            add_to_pack(look, version, packs_find_former(look->store, entry->version_of));
    }
}

static void look_at_files(Look *look, const Folder *folder)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const PackEntry *entries = packs_list_files_in(look->store, folder->ino, &count, arena);
    for (size_t i = 0; i < count; i++) {
        bool linked = entries[i].linked;
        uint64_t pack = entries[i].pack;
        Packable file = packable_of(folder, entries[i].name, entries[i].size, linked);
        file.id = entries[i].ino;
        file.note = pack | (pack && file.group != entries[i].tile_group ? ASTRAY : 0);
        bool counts =
            pack ? file.group && (pack_is_readable(look, pack) || put_off(look, folder))
                 : (!linked || (is_new(look, file.id) && folders_all_pack(&look->folders, file.id))) &&
                       can_be_packed(look, folder, file.id);
        if (counts && file.group)
            g_array_append_val(look->tiles, file);
        else if (counts)
            add_to_pack(look, file, packs_find_former(look->store, file.id));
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
        oldest = packs_find_former(look->store, tiles[i].id);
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

void survey_directories(Survey *survey, Store *store, const GArray *dirs, unsigned *next)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) readable = g_hash_table_new(NULL, NULL);
    g_autoptr(GArray) tiles = g_array_new(FALSE, FALSE, sizeof(Packable));
    Look look = {survey, store, folders_new(store, arena), seen, readable, tiles};
    bool any_pack = packs_any(store);
    for (; *next < dirs->len && survey->to_pack->len + survey->to_extract->len < FILES_PER_ROUND &&
           g_hash_table_size(look.folders.known) < FILES_PER_ROUND;
         (*next)++) {
        const Folder *folder = folders_get(&look.folders, g_array_index(dirs, uint64_t, *next));
        if (!folder || !is_new(&look, folder->ino))
            continue;
        if (policy_packs(&folder->policy))
            look_at_strip(&look, folder);
        else if (any_pack)
            packs_list_packed_in(store, folder->ino, survey->to_extract);
    }
    folders_clear(&look.folders);
}

void survey_pack(Survey *survey, Store *store, uint64_t pack)
{
    g_autoptr(Arena) arena = arena_new();
    g_auto(Folders) folders = folders_new(store, arena);
    uint64_t site_set = survey_site_set(store, pack);
    Folder nowhere = {.kind = packs_kind(store, pack)};
    size_t count = 0;
    const PackEntry *members = packs_list_members(store, pack, &count, arena);
    for (size_t i = 0; i < count; i++) {
        Naming naming = folders_name(&folders, members[i].ino);
        Packable file = packable_of(naming.folder ? naming.folder : &nowhere, naming.name, members[i].size,
                                    !naming.alone);
        file.id = members[i].ino;
        file.note = pack;
        file.kind ^= site_set;
        g_array_append_val(survey->to_pack, file);
    }
}
