#include "mdm/packs/compact.h"

#include "mdm/catalog/pack_queries.h"
#include "mdm/packs/build.h"
#include "mdm/packs/survey.h"

/* Packs are merged while they are under the first size. Above the second, one is written again only with
 * others that add a good part to it, so that no byte is written more than a few times. */
#define SMALL_BYTES (PACK_MAX_BYTES / 4)
#define TINY_BYTES MIB

enum {
    GROWTH_DIVISOR = 4
};

/* The smallest packs that are like this one and lie with it, if it is among them. */
static void find_small(Store *store, Survey *survey, uint64_t pack, uint64_t site_set)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const SmallPack *small = packs_list_small(store, pack, SMALL_BYTES, &count, arena);
    g_autoptr(GArray) packs = numbers_new();
    unsigned worthwhile = 0;
    for (uint64_t i = 0, bytes = 0, files = 0; i < count; i++) {
        uint64_t size = small[i].size;
        if (!small[i].files || survey_site_set(store, small[i].id) != site_set)
            continue;
        files += small[i].files;
        if (bytes + size > 2 * SMALL_BYTES || files > PACK_MAX_FILES / 2)
            break;
        g_array_append_vals(packs, &small[i].id, 1);
        worthwhile = bytes && (size < TINY_BYTES || bytes >= size / GROWTH_DIVISOR) ? packs->len : worthwhile;
        bytes += size;
    }
    for (unsigned i = 0; i < worthwhile; i++)
        survey_pack(survey, store, g_array_index(packs, uint64_t, i));
    /* Equal files can make a small pack of what is too much to read for one. */
    packables_sort(survey->to_pack);
    if (worthwhile && packables_take(survey->to_pack, 0) < survey->to_pack->len)
        g_array_set_size(survey->to_pack, 0);
}

/* Returns false if it is to be tried again. A damaged pack is not: what could be read has been. */
static bool compact(Repacking *work, uint64_t pack)
{
    g_auto(Survey) survey = survey_new(work->manager, 0);
    uint64_t setbacks = work->failures + work->put_off;
    g_autoptr(GError) error = NULL;
    Store *store = catalog_begin_read(work->manager->catalog);
    uint64_t site_set = work->salvages ? 0 : survey_site_set(store, pack);
    bool damaged = !site_set;
    if (damaged || packs_is_mostly_unused(store, pack))
        survey_pack(&survey, store, pack);
    else
        find_small(store, &survey, pack, site_set);
    bool found = catalog_end_read(work->manager->catalog, store, &error);
    work->salvages = damaged;
    if (found)
        build_packs(work, survey.to_pack);
    else
        repacking_fail(work, pack, error);
    work->salvages = false;
    return found && (damaged || setbacks == work->failures + work->put_off);
}

void compact_marked(Repacking *work, GHashTable *seen)
{
    Catalog *catalog = work->manager->catalog;
    g_autoptr(GArray) packs = packs_list_marked(catalog);
    if (seen && !packs->len)
        g_hash_table_remove_all(seen);
    for (unsigned i = 0; i < packs->len; i++) {
        uint64_t pack = g_array_index(packs, uint64_t, i);
        uint64_t marks = packs_count_marks(catalog, pack);
        if (seen && GPOINTER_TO_SIZE(g_hash_table_lookup(seen, GSIZE_TO_POINTER(pack))) != marks)
            g_hash_table_insert(seen, GSIZE_TO_POINTER(pack), GSIZE_TO_POINTER(marks));
        else if (compact(work, pack))
            packs_end_review(catalog, pack, marks);
    }
}

void compact_salvage(Repacking *work, uint64_t pack)
{
    work->salvages = true;
    compact(work, pack);
}

static bool is_chosen(const Packable *files, size_t count, GHashTable *chosen)
{
    while (count && !g_hash_table_contains(chosen, GSIZE_TO_POINTER(files[count - 1].id)))
        count--;
    return count;
}

void compact_split(Repacking *work, uint64_t pack, GHashTable *chosen)
{
    g_auto(Survey) survey = survey_new(work->manager, 0);
    GArray *all = survey.to_pack;
    g_autoptr(GArray) going = g_array_new(FALSE, FALSE, sizeof(Packable));
    g_autoptr(GArray) staying = g_array_new(FALSE, FALSE, sizeof(Packable));
    g_autoptr(GError) error = NULL;
    Store *store = catalog_begin_read(work->manager->catalog);
    survey_pack(&survey, store, pack);
    if (!catalog_end_read(work->manager->catalog, store, &error)) {
        repacking_fail(work, pack, error);
        return;
    }
    packables_sort(all);
    const Packable *files = (const Packable *)all->data;
    bool any_named = false;
    for (unsigned first = 0, end = 1; first < all->len; first = end++) {
        while (end < all->len && packable_shares_group(&files[first], &files[end]))
            end++;
        bool goes = is_chosen(&files[first], end - first, chosen);
        any_named |= !goes && files[first].dir;
        g_array_append_vals(goes ? going : staying, &files[first], end - first);
    }
    if (!any_named)
        return;
    build_packs(work, going);
    /* This only frees room, so that it fails is nothing. */
    g_auto(Repacking) rest = {.manager = work->manager, .stays = true};
    if (going->len && !work->failures)
        build_packs(&rest, staying);
}
