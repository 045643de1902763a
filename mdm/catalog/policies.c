#include "mdm/catalog/policies.h"

#include "base/error.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/site_rows.h"
#include "mdm/catalog/version_rows.h"

/* Keys that have an origin already are left as they are. */
static void overlay(Store *store, uint64_t dir, Policy *policy, uint64_t origins[POLICY_KEY_COUNT],
                    Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT key, value FROM policy WHERE dir = ?1", INT(dir));
    while (rows_next(rows)) {
        PolicyKey key = 0;
        if (policy_find_key(rows_text(rows, 0), &key, NULL) && !origins[key]) {
            policy->values[key] = arena_text(arena, rows_text(rows, 1));
            origins[key] = dir;
        }
    }
}

Policy policies_trace(Store *store, uint64_t dir, uint64_t origins[POLICY_KEY_COUNT], Arena *arena)
{
    Policy policy = policy_defaults();
    memset(origins, 0, POLICY_KEY_COUNT * sizeof(*origins));
    while (dir) {
        overlay(store, dir, &policy, origins, arena);
        dir = inode_parent(store, dir);
    }
    return policy;
}

Policy policies_load(Store *store, uint64_t dir, Arena *arena)
{
    uint64_t origins[POLICY_KEY_COUNT];
    return policies_trace(store, dir, origins, arena);
}

bool policies_any_set(Store *store, uint64_t dir)
{
    return store_number(store, "SELECT 1 FROM policy WHERE dir = ?1", INT(dir));
}

Policy policies_at(Store *store, ProtobufCBinaryData path, Arena *arena)
{
    Attr dir = {.ino = ROOT_INO};
    inode_resolve(store, path, &(Attr){0}, &dir, NULL);
    return policies_load(store, dir.ino, arena);
}

/* The sites that either keeps, and the later eviction. */
static void merge_keep(Policy *merged, const Policy *one, const Policy *other, Arena *arena)
{
    const char *keep = one->values[POLICY_KEEP], *more = other->values[POLICY_KEEP];
    if (policy_keeps(one) && policy_keeps(other) && !g_str_equal(keep, more))
        keep = arena_take(arena, g_strjoin(",", keep, more, NULL));
    merged->values[POLICY_KEEP] = policy_keeps(one) ? keep : more;
    double ones_s = policy_keeps(one) ? policy_number(one, POLICY_EVICT_AFTER) : 0;
    double others_s = policy_keeps(other) ? policy_number(other, POLICY_EVICT_AFTER) : 0;
    merged->values[POLICY_EVICT_AFTER] =
        MIN(ones_s, others_s) > 0 ? (ones_s > others_s ? one : other)->values[POLICY_EVICT_AFTER] : "";
}

/* A pack keeps to the `sites` of any of its files. */
static void take_stricter(Policy *most, const Policy *other, bool first, bool pack, Arena *arena)
{
    const Policy before = *most;
    const char *sites = most->values[POLICY_SITES];
    if (first || policy_number(other, POLICY_REPLICAS) > policy_number(most, POLICY_REPLICAS))
        *most = *other;
    if (!first)
        merge_keep(most, &before, other, arena);
    if (pack)
        most->values[POLICY_SITES] =
            first || !g_ascii_strcasecmp(sites, "all") ? other->values[POLICY_SITES] : sites;
}

Policy policies_of_file(Store *store, uint64_t ino, Arena *arena)
{
    Policy most = policy_defaults();
    g_autoptr(GArray) dirs = entries_directories(store, ino, false);
    uint64_t file = dirs->len ? 0 : versions_file_of(store, ino);
    if (file)
        return policies_of_file(store, file, arena);
    bool pack = !dirs->len && packs_list_directories(store, ino, dirs);
    for (unsigned i = 0; i < dirs->len; i++) {
        Policy policy = policies_load(store, g_array_index(dirs, uint64_t, i), arena);
        take_stricter(&most, &policy, !i, pack, arena);
    }
    g_autoptr(Rows) trash =
        store_select(store,
                     pack ? "SELECT DISTINCT replicas, sites, keep_sites, evict_after FROM trash WHERE ino "
                            "IN (" PACKED_FILES ")"
                          : "SELECT replicas, sites, keep_sites, evict_after FROM trash WHERE ino = ?1",
                     INT(ino));
    for (bool first = !dirs->len; (pack || first) && rows_next(trash); first = false) {
        Policy policy = policy_defaults();
        policy.values[POLICY_REPLICAS] = arena_text(arena, rows_text(trash, 0));
        policy.values[POLICY_SITES] = arena_text(arena, rows_text(trash, 1));
        policy.values[POLICY_KEEP] = arena_text(arena, rows_text(trash, 2));
        policy.values[POLICY_EVICT_AFTER] = arena_text(arena, rows_text(trash, 3));
        take_stricter(&most, &policy, first, pack, arena);
    }
    return most;
}

void policies_descend(Store *store, uint64_t dir, Policy *policy, Arena *arena)
{
    uint64_t origins[POLICY_KEY_COUNT] = {0};
    overlay(store, dir, policy, origins, arena);
}

static bool check_sites(Store *store, PolicyKey key, const char *value, GError **error)
{
    g_auto(GStrv) sites = policy_site_names(value);
    for (char **site = sites; site && *site; site++)
        if (!site_rows_find(store, *site))
            return fail(error, EINVAL, "%s=%s: there is no site named '%s'", policy_key_name(key), value,
                        *site);
    return true;
}

bool policies_check_sites(Store *store, const char *value, GError **error)
{
    return check_sites(store, POLICY_SITES, value, error);
}

static bool check_spread(Store *store, const char *value, GError **error)
{
    uint64_t count = store_number(store, "SELECT COUNT(*) FROM site WHERE mode <> ?1", INT(SITE_REMOVED));
    return g_ascii_strtoull(value, NULL, 10) <= MAX(count, 1) ||
           fail(error, EINVAL, "spread=%s: the number of sites is only %" G_GUINT64_FORMAT, value, count);
}

bool policies_is_set(Store *store, uint64_t dir, PolicyKey key)
{
    return store_number(store, "SELECT 1 FROM policy WHERE dir = ?1 AND key = ?2", INT(dir),
                        TEXT(policy_key_name(key)));
}

bool policies_set(Store *store, uint64_t dir, PolicyKey key, const char *value, GError **error)
{
    if (!value) {
        store_run(store, "DELETE FROM policy WHERE dir = ?1 AND key = ?2", INT(dir),
                  TEXT(policy_key_name(key)));
        return true;
    }
    if (!policy_check_value(key, value, error) ||
        (key == POLICY_SITES && !policies_check_sites(store, value, error)) ||
        (key == POLICY_KEEP && !g_str_equal(value, "none") && !check_sites(store, key, value, error)) ||
        (key == POLICY_SPREAD && !check_spread(store, value, error)))
        return false;
    store_run(store, "INSERT INTO policy VALUES(?1, ?2, ?3) ON CONFLICT(dir, key) DO UPDATE SET value = ?3",
              INT(dir), TEXT(policy_key_name(key)), TEXT(value));
    return true;
}

static bool is_leaving(SiteMode mode)
{
    return mode == SITE_DRAINING || mode == SITE_REMOVED;
}

char *policies_warning(Store *store, const Policy *policy, PolicyKey key, Arena *arena)
{
    const char *sites = policy->values[POLICY_SITES];
    g_auto(GStrv) names = policy_site_names(sites);
    g_auto(GStrv) kept = policy_kept_names(policy);
    size_t count = 0;
    g_autoptr(Rows) rows = store_select(store, "SELECT name, mode FROM site");
    while (rows_next(rows)) {
        bool is_kept = g_strv_contains((const char *const *)kept, rows_text(rows, 0));
        if (is_kept && key == POLICY_KEEP && is_leaving((SiteMode)rows_int(rows, 1)))
            return arena_take(
                arena, g_strdup_printf("keep=%s has no effect for site %s: it has been drained or removed",
                                       policy->values[key], rows_text(rows, 0)));
        if (names && !g_strv_contains((const char *const *)names, rows_text(rows, 0)) &&
            !(is_kept && key == POLICY_REPLICAS))
            continue;
        if (rows_int(rows, 1) != SITE_REMOVED)
            count++;
        else if (names && key == POLICY_SITES)
            return arena_take(arena,
                              g_strdup_printf("sites=%s has no effect for site %s: it has been removed",
                                              sites, rows_text(rows, 0)));
    }
    char *warning = policy_warning(policy, key, count);
    return warning ? arena_take(arena, warning) : NULL;
}

void policies_log_warnings(Store *store, uint64_t dir, Arena *arena)
{
    uint64_t origins[POLICY_KEY_COUNT];
    Policy policy = policies_trace(store, dir, origins, arena);
    for (PolicyKey key = 0; key < POLICY_KEY_COUNT; key++) {
        const char *warning = origins[key] ? policies_warning(store, &policy, key, arena) : NULL;
        g_autofree char *path = warning ? inode_path(store, dir) : NULL;
        if (warning)
            g_warning("the policy of %s: %s", path, warning);
    }
}

uint32_t *policies_sites(Store *store, const Policy *policy, size_t *count, Arena *arena)
{
    g_auto(GStrv) names = policy_site_names(policy->values[POLICY_SITES]);
    uint32_t *ids = NULL;
    *count = 0;
    for (char **name = names; name && *name; name++)
        ARENA_APPEND(arena, ids, *count, site_rows_find(store, *name));
    return ids;
}

KeptSites policies_kept_sites(Store *store, const Policy *policy, Arena *arena)
{
    g_auto(GStrv) names = policy_kept_names(policy);
    KeptSites kept = {0};
    for (char **name = names; *name; name++) {
        g_autoptr(Rows) rows = store_select(store, "SELECT id, mode FROM site WHERE name = ?1", TEXT(*name));
        if (rows_next(rows) && !is_leaving((SiteMode)rows_int(rows, 1)))
            ARENA_APPEND(arena, kept.ids, kept.count, rows_u32(rows, 0));
        else
            kept.incomplete = true;
    }
    return kept;
}

GArray *policies_list_directories(Store *store)
{
    return rows_append(numbers_new(), store_select(store, "SELECT DISTINCT dir FROM policy"));
}

unsigned policies_keys_in_use(Store *store)
{
    unsigned keys = 0;
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT key FROM policy UNION SELECT ?1 FROM trash WHERE replicas <> '1'"
                     " UNION SELECT ?2 WHERE EXISTS(SELECT 1 FROM pack) OR EXISTS(SELECT 1 FROM version)"
                     " UNION SELECT ?3 FROM trash WHERE keep_sites <> ''",
                     TEXT(policy_key_name(POLICY_REPLICAS)), TEXT(policy_key_name(POLICY_LAYOUT)),
                     TEXT(policy_key_name(POLICY_KEEP)));
    for (PolicyKey key = 0; rows_next(rows);)
        if (policy_find_key(rows_text(rows, 0), &key, NULL))
            keys |= 1U << key;
    return keys;
}
