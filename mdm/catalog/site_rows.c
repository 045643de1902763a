#include "mdm/catalog/site_rows.h"

#include "base/clock.h"
#include "base/error.h"

#define END_RECOVERING "UPDATE site SET recovering = 0 WHERE id = ?1"
#define MODE(mode) (1U << (mode))

/* The modes that may follow each, besides itself. A site is drained while it is being removed, and gets its
 * mode back if that fails. */
static const unsigned next_modes[] = {
    [SITE_ACTIVE] = MODE(SITE_DRAINING),
    [SITE_DRAINING] = MODE(SITE_ACTIVE) | MODE(SITE_REMOVED) | MODE(SITE_FRESH),
    [SITE_REMOVED] = MODE(SITE_FRESH),
    [SITE_FRESH] = MODE(SITE_ACTIVE) | MODE(SITE_DRAINING),
};

SiteRow *site_rows_list(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT id, name, report, mode, recovering FROM site ORDER BY id");
    SiteRow *all = NULL;
    for (*count = 0; rows_next(rows);) {
        SiteRow site = {rows_u32(rows, 0), arena_text(arena, rows_text(rows, 1)), rows_copy(rows, 2, arena),
                        (SiteMode)rows_int(rows, 3), rows_int(rows, 4)};
        ARENA_APPEND(arena, all, *count, site);
    }
    return all;
}

uint32_t site_rows_find(Store *store, const char *name)
{
    return (uint32_t)store_number(store, "SELECT id FROM site WHERE name = ?1", TEXT(name));
}

/* A site that a restored catalog does not know may have joined after the backup, and hold objects. */
void site_rows_register(Store *store, SiteRow *site)
{
    store_run(store,
              "INSERT INTO site SELECT (SELECT COALESCE(MAX(id), 0) + 1 FROM site), ?1, ?2, ?3,"
              " LEAST(restored, 1) FROM federation WHERE true ON CONFLICT(name) DO UPDATE SET report = ?2",
              TEXT(site->name), BLOB(site->report), INT(SITE_ACTIVE));
    site->id = site_rows_find(store, site->name);
    site->recovering = store_number(store, "SELECT recovering FROM site WHERE id = ?1", INT(site->id));
}

void site_rows_set_report(Store *store, const SiteRow *site)
{
    store_run(store, "UPDATE site SET report = ?2 WHERE id = ?1", INT(site->id), BLOB(site->report));
}

bool site_rows_set_mode(Store *store, uint32_t id, SiteMode mode, GError **error)
{
    uint64_t before = store_number(store, "SELECT mode FROM site WHERE id = ?1", INT(id));
    if (before != mode && before < G_N_ELEMENTS(next_modes) && !(next_modes[before] & MODE(mode)))
        return fail(error, EBUSY, "another command has removed or resumed the site meanwhile");
    store_run(store, "UPDATE site SET mode = ?2 WHERE id = ?1", INT(id), INT(mode));
    if (mode == SITE_REMOVED)
        store_run(store, END_RECOVERING, INT(id));
    return true;
}

bool site_rows_end_recovering(Catalog *catalog, uint32_t id, GError **error)
{
    return catalog_run(catalog, DURABLY, error, END_RECOVERING, INT(id));
}

SiteOverride *site_rows_list_overrides(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT site, resource, value FROM site_override");
    SiteOverride *all = NULL;
    for (*count = 0; rows_next(rows);) {
        SiteOverride override = {rows_u32(rows, 0), arena_text(arena, rows_text(rows, 1)),
                                 arena_text(arena, rows_text(rows, 2))};
        ARENA_APPEND(arena, all, *count, override);
    }
    return all;
}

void site_rows_override(Store *store, const char *site, const char *resource, const char *value)
{
    store_run(
        store,
        "DELETE FROM site_override WHERE resource = ?2 AND site = (SELECT id FROM site WHERE name = ?1)",
        TEXT(site), TEXT(resource));
    if (value)
        store_run(store, "INSERT INTO site_override SELECT id, ?2, ?3 FROM site WHERE name = ?1", TEXT(site),
                  TEXT(resource), TEXT(value));
}

const char *app_rule_load(Store *store, const char *app, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT sites FROM app_rule WHERE app = ?1", TEXT(app));
    return rows_next(rows) ? arena_text(arena, rows_text(rows, 0)) : "all";
}

double app_rate_load(Store *store, const char *app, uint32_t site)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT bytes, microseconds FROM app_rate WHERE app = ?1 AND site = ?2", TEXT(app), INT(site));
    return rows_next(rows) ? (double)rows_int(rows, 0) * SECOND_US / (double)MAX(rows_int(rows, 1), 1) : 0;
}

bool app_rule_set(Store *store, const char *app, const char *sites)
{
    bool had_rule = store_change(store, "DELETE FROM app_rule WHERE app = ?1", TEXT(app));
    store_run(store, "INSERT INTO app_rule VALUES(?1, ?2)", TEXT(app), TEXT(sites));
    return had_rule;
}

void app_rate_add_run(Store *store, const char *app, uint32_t site, uint64_t bytes, int64_t elapsed_us)
{
    store_run(store,
              "INSERT INTO app_rate VALUES(?1, ?2, ?3, ?4) ON CONFLICT(app, site) DO UPDATE"
              " SET bytes = app_rate.bytes / 2 + ?3, microseconds = app_rate.microseconds / 2 + ?4",
              TEXT(app), INT(site), INT(bytes), INT(elapsed_us));
}
