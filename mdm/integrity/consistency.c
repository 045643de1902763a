#include "mdm/integrity/consistency.h"

#include "mdm/catalog/invariants.h"
#include "mdm/catalog/quota_rows.h"
#include "mdm/catalog/version_rows.h"
#include "mdm/namespace/lost_found.h"

typedef struct {
    Violation violation;
    const char *problem;
    void (*repair)(Change *change, uint64_t ino);
} Rule;

static void remove_dangling_names(Change *change, uint64_t dir)
{
    invariants_remove_dangling_names(change->store, dir);
    g_array_append_val(change->claim.writes, dir);
}

static void link_in_lost_found(Change *change, uint64_t ino)
{
    Attr attr = {0};
    inode_load(change->store, ino, &attr, NULL);
    attr.nlink = S_ISDIR(attr.mode) ? attr.nlink : 0;
    lost_found_directory(change, &attr, bytes_of("nameless"));
}

static void recount_links(Change *change, uint64_t ino)
{
    invariants_recount_links(change->store, ino);
    change_touch_file(change, ino);
}

static void set_parent(Change *change, uint64_t ino)
{
    invariants_reset_parent(change->store, ino);
    change_touch_file(change, ino);
}

static void release_version(Change *change, uint64_t ino)
{
    versions_release(change->store, ino);
}

static void recount_quota(Change *change, uint64_t dir)
{
    quotas_recount(change->store, dir, true);
}

/* In the order that they are to be mended. */
static const Rule rules[] = {
    {VIOLATION_DANGLING_NAME, "has a name that leads nowhere", remove_dangling_names},
    {VIOLATION_LOST_NAME, "has lost its name", link_in_lost_found},
    {VIOLATION_LINK_COUNT, "has the wrong count of links", recount_links},
    {VIOLATION_PARENT, "has the wrong parent", set_parent},
    {VIOLATION_EXTENT_WITHOUT_OBJECT, "has an extent with no object", NULL},
    {VIOLATION_OBJECT_WITHOUT_FILE, "has objects but does not exist", NULL},
    {VIOLATION_MISSING_PACK, "lies in a pack that does not exist", NULL},
    {VIOLATION_PACKED_AND_EXTENT, "lies both in a pack and in an object of its own", NULL},
    {VIOLATION_VERSION_WITHOUT_FILE, "is a version of no file", release_version},
    {VIOLATION_NO_FIRST_EXTENT, "has a size but nothing at its start", NULL},
    {VIOLATION_NO_REPLICA, "has bytes that have not reached a site", NULL},
    {VIOLATION_QUOTA_COUNT, "has a quota whose count is wrong", recount_quota},
};

static GArray *find_violations(Store *store, const Rule *rule)
{
    GArray *inos = invariants_search(store, rule->violation);
    for (unsigned i = inos->len; rule->violation == VIOLATION_QUOTA_COUNT && i > 0; i--)
        if (!quotas_recount(store, g_array_index(inos, uint64_t, i - 1), false))
            g_array_remove_index(inos, i - 1);
    return inos;
}

static bool repair_all(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    const Rule *rule = context;
    g_autoptr(GArray) inos = find_violations(change->store, rule);
    change->writes_homes = true;
    for (unsigned i = 0; i < inos->len; i++)
        rule->repair(change, g_array_index(inos, uint64_t, i));
    change->durable = true;
    return true;
}

bool consistency_check(Manager *manager, Tasks *tasks, bool repair, GError **error)
{
    Store *store = catalog_begin_read(manager->catalog);
    store_verify(store);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    for (const Rule *rule = rules; rule < rules + G_N_ELEMENTS(rules); rule++) {
        g_autoptr(Arena) arena = arena_new();
        store = catalog_begin_read(manager->catalog);
        g_autoptr(GArray) inos = find_violations(store, rule);
        bool repairs = repair && rule->repair;
        if (!catalog_end_read(manager->catalog, store, error) ||
            (inos->len && repairs && !change_perform(manager, repair_all, (void *)rule, arena, error)))
            return false;
        for (unsigned i = 0; i < inos->len; i++) {
            g_autofree char *path = tasks_path(tasks, g_array_index(inos, uint64_t, i));
            (repairs ? tasks_note : tasks_complain)(tasks, "%s %s%s", path, rule->problem,
                                                    repairs ? ": mended" : "");
        }
    }
    return true;
}
