#include "mdm/integrity/consistency.h"

#include "mdm/catalog/schema.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/quotas.h"
#include "mdm/namespace/versions.h"

#define NO_INODE(column) "NOT EXISTS(SELECT 1 FROM inode i WHERE i.ino = " column ")"
#define NO_OBJECT(column) "NOT EXISTS(SELECT 1 FROM object o WHERE o.id = " column ")"
#define DANGLING "(" NO_INODE("entry.ino") " OR " NO_INODE("entry.dir") ")"
#define TRUE_LINKS                                                                                          \
    "CASE WHEN " IS_DIRECTORY("i") " THEN 2 + (SELECT COUNT(*) FROM entry e JOIN inode c ON c.ino = e.ino " \
                                   "WHERE e.dir = i.ino AND " IS_DIRECTORY(                                 \
                                       "c") ")"                                                             \
                                            " ELSE (SELECT COUNT(*) FROM entry e WHERE e.ino = i.ino) END"

typedef struct {
    const char *problem;
    /* Selects the inodes that have it. */
    const char *search;
    void (*mend)(Change *change, uint64_t ino);
} Rule;

static void remove_dead_names(Change *change, uint64_t dir)
{
    store_run(change->store, "DELETE FROM entry WHERE dir = ?1 AND " DANGLING, INT(dir));
    g_array_append_val(change->claim.writes, dir);
}

static void shelter(Change *change, uint64_t ino)
{
    Attr attr = {0};
    inode_load(change->store, ino, &attr, NULL);
    attr.nlink = S_ISDIR(attr.mode) ? attr.nlink : 0;
    lost_found_directory(change, &attr, bytes_of("nameless"));
}

static void recount_links(Change *change, uint64_t ino)
{
    store_run(change->store, "UPDATE inode AS i SET nlink = " TRUE_LINKS " WHERE ino = ?1", INT(ino));
    change_touch_file(change, ino);
}

static void set_parent(Change *change, uint64_t ino)
{
    store_run(change->store,
              "UPDATE inode SET parent = (SELECT dir FROM entry WHERE ino = ?1) WHERE ino = ?1", INT(ino));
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
    {"has a name that leads nowhere", "SELECT DISTINCT dir FROM entry WHERE " DANGLING, remove_dead_names},
    {"has lost its name",
     "SELECT ino FROM inode i WHERE nlink > 0 AND ino <> 1 AND NOT EXISTS(SELECT 1 FROM entry e WHERE e.ino "
     "= i.ino)",
     shelter},
    {"has the wrong count of links", "SELECT ino FROM inode i WHERE nlink <> " TRUE_LINKS, recount_links},
    {"has the wrong parent",
     "SELECT i.ino FROM inode i JOIN entry e ON e.ino = i.ino WHERE " IS_DIRECTORY(
         "i") " AND i.parent <> e.dir",
     set_parent},
    {"has an extent with no object", "SELECT DISTINCT ino FROM extent WHERE " NO_OBJECT("extent.object"),
     NULL},
    {"has objects but does not exist",
     "SELECT DISTINCT ino FROM object WHERE kind <> " OBJECT_PACK
     " AND " NO_INODE("object.ino") " UNION SELECT ino FROM packed WHERE " NO_INODE("packed.ino"),
     NULL},
    {"lies in a pack that does not exist", "SELECT ino FROM packed WHERE " NO_OBJECT("packed.pack"), NULL},
    {"lies both in a pack and in an object of its own",
     "SELECT ino FROM packed WHERE ino IN (SELECT ino FROM extent)", NULL},
    {"is a version of no file", "SELECT ino FROM version WHERE " NO_INODE("version.file"), release_version},
    {"has a size but nothing at its start",
     "SELECT ino FROM inode i WHERE " IS_REGULAR(
         "i") " AND size > 0 AND NOT EXISTS(SELECT 1 FROM extent e WHERE e.ino = i.ino AND e.start = 0)"
              " AND NOT EXISTS(SELECT 1 FROM packed p WHERE p.ino = i.ino)",
     NULL},
    {"has bytes that have not reached a site",
     "SELECT DISTINCT ino FROM object o WHERE size > 0 AND NOT EXISTS(SELECT 1 FROM replica r"
     " WHERE r.object = o.id AND r.state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED "))"
     " AND EXISTS(SELECT 1 FROM inode i WHERE i.ino = o.ino AND (nlink > 0 OR trashed <> 0))",
     NULL},
    {"has a quota whose count is wrong", NULL, recount_quota},
};

typedef struct {
    const Rule *rule;
    GArray *inos;
} Finding;

static GArray *find_breaches(Store *store, const Rule *rule)
{
    if (rule->search)
        return rows_collect(store_select(store, rule->search));
    GArray *dirs = rows_collect(store_select(store, "SELECT dir FROM quota"));
    for (unsigned i = dirs->len; i > 0; i--)
        if (!quotas_recount(store, g_array_index(dirs, uint64_t, i - 1), false))
            g_array_remove_index(dirs, i - 1);
    return dirs;
}

static bool search(Store *store, void *context, GError **error)
{
    (void)error;
    Finding *finding = context;
    finding->inos = find_breaches(store, finding->rule);
    return true;
}

static bool mend(Change *change, void *context, GError **error)
{
    (void)error;
    const Finding *finding = context;
    g_autoptr(GArray) inos = find_breaches(change->store, finding->rule);
    for (unsigned i = 0; i < inos->len; i++)
        finding->rule->mend(change, g_array_index(inos, uint64_t, i));
    change->durable = true;
    return true;
}

static bool verify(Store *store, void *context, GError **error)
{
    (void)context;
    (void)error;
    store_verify(store);
    return true;
}

bool consistency_check(Manager *manager, Tasks *tasks, bool repair, GError **error)
{
    if (!catalog_read(manager->catalog, verify, NULL, error))
        return false;
    for (const Rule *rule = rules; rule < rules + G_N_ELEMENTS(rules); rule++) {
        g_autoptr(Arena) arena = arena_new();
        Finding finding = {rule, NULL};
        bool searched = catalog_read(manager->catalog, search, &finding, error);
        g_autoptr(GArray) inos = finding.inos;
        bool mends = repair && rule->mend;
        if (!searched || (inos->len && mends && !change_perform(manager, mend, &finding, arena, error)))
            return false;
        for (unsigned i = 0; i < inos->len; i++) {
            g_autofree char *path = tasks_path(tasks, g_array_index(inos, uint64_t, i));
            (mends ? tasks_note : tasks_complain)(tasks, "%s %s%s", path, rule->problem,
                                                  mends ? ": mended" : "");
        }
    }
    return true;
}
