#include "mdm/catalog/home_rows.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"

#define SELECT_HOMES "SELECT dir, site, granted FROM home"

enum {
    MAX_REPAIRED = 256
};

static bool next_home(Rows *rows, HomeRow *home)
{
    if (!rows_next(rows))
        return false;
    *home = (HomeRow){rows_u64(rows, 0), rows_u32(rows, 1), rows_u64(rows, 2)};
    return true;
}

bool home_load(Store *store, uint64_t dir, HomeRow *home)
{
    g_autoptr(Rows) rows = store_select(store, SELECT_HOMES " WHERE dir = ?1", INT(dir));
    return next_home(rows, home);
}

HomeRow *homes_list(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, SELECT_HOMES " ORDER BY dir");
    HomeRow *all = NULL;
    *count = 0;
    for (HomeRow home; next_home(rows, &home);)
        ARENA_APPEND(arena, all, *count, home);
    return all;
}

void home_save(Store *store, const HomeRow *home)
{
    store_run(store,
              "INSERT INTO home VALUES(?1, ?2, ?3) ON CONFLICT(dir) DO UPDATE SET site = ?2, granted = ?3",
              INT(home->dir), INT(home->site), INT(home->grant));
}

void home_delete(Store *store, uint64_t dir)
{
    store_run(store, "DELETE FROM home WHERE dir = ?1", INT(dir));
}

uint64_t homes_first_on(Store *store, uint32_t site)
{
    return store_number(store, "SELECT dir FROM home WHERE site = ?1 ORDER BY dir", INT(site));
}

const char *homes_site_name(Store *store, uint64_t home, Arena *arena)
{
    ProtobufCBinaryData name = bytes_of("(none)");
    store_get(store, &name, arena, "SELECT s.name FROM home h JOIN site s ON s.id = h.site WHERE h.dir = ?1",
              INT(home));
    return bytes_text(name);
}

void homes_mark_tree(Store *store, uint64_t dir, uint64_t home)
{
    store_run(store,
              "DELETE FROM hold WHERE session = " STATION_SESSION
              " AND EXISTS(SELECT 1 FROM inode i WHERE i.ino = hold.ino AND i.home = ?1)",
              INT(dir));
    store_run(store, WITH_BELOW "UPDATE inode SET home = ?2 WHERE ino IN (SELECT ino FROM below)", INT(dir),
              INT(home));
    store_run(store, "UPDATE inode SET home = ?2 WHERE ino = ?1", INT(dir), INT(home));
}

uint64_t homes_find_obstacle(Store *store, uint64_t dir, Obstacle obstacle)
{
    /* clang-format off */
    static const char *const searches[OBSTACLE_COUNT] = {
        [OBSTACLE_WRITER] = WITH_BELOW "SELECT ino FROM hold WHERE writing <> 0 AND ino IN (SELECT ino FROM below)",
        [OBSTACLE_OUTSIDE_LINK] = WITH_BELOW "SELECT i.ino FROM below b JOIN inode i ON i.ino = b.ino"
            " WHERE i.nlink > 1 AND NOT " IS_DIRECTORY("i") " GROUP BY i.ino, i.nlink HAVING COUNT(*) < i.nlink",
        [OBSTACLE_PACK] = WITH_BELOW "SELECT p.ino FROM below b JOIN packed p ON p.ino = b.ino",
        [OBSTACLE_ADOPTED] = WITH_BELOW "SELECT ino FROM adopted WHERE ino IN (SELECT ino FROM below)",
    };
    /* clang-format on */
    return store_number(store, searches[obstacle], INT(dir));
}

GArray *homes_list_unnamed(Store *store, uint64_t home)
{
    return store_collect(store,
                         "SELECT ino FROM inode i WHERE home = ?1 AND nlink > 0"
                         " AND NOT EXISTS(SELECT 1 FROM entry e WHERE e.ino = i.ino)",
                         INT(home));
}

static bool is_step(const Atlas__Terms *terms, uint64_t dir)
{
    for (size_t i = 0; i < terms->n_steps; i++)
        if (terms->steps[i]->attr->ino == dir)
            return true;
    return false;
}

void homes_add_to_terms(Store *store, Atlas__Terms *terms, Arena *arena)
{
    g_autoptr(Rows) policies =
        store_select(store, "SELECT p.dir, p.key, p.value, h.site FROM policy p JOIN inode i ON i.ino = p.dir"
                            " LEFT JOIN home h ON h.dir = i.home ORDER BY p.dir, p.key");
    while (rows_next(policies)) {
        if (rows_u32(policies, 3) != terms->site && !is_step(terms, rows_u64(policies, 0)))
            continue;
        Atlas__DirectoryPolicy *policy = MESSAGE_NEW(arena, directory_policy);
        policy->dir = rows_u64(policies, 0);
        policy->key = arena_text(arena, rows_text(policies, 1));
        policy->value = arena_text(arena, rows_text(policies, 2));
        MESSAGE_APPEND(arena, terms, policies, policy);
    }
    g_autoptr(Rows) repaired = store_select(
        store,
        "SELECT DISTINCT o.ino FROM replica r JOIN object o ON o.id = r.object WHERE r.state <> " REPLICA_LIVE
        " AND r.state IN (" REPLICA_RETIRED ", " REPLICA_DAMAGED
        ") AND r.site = ?1 AND " IS_STATIONS("r") " AND EXISTS(SELECT 1 FROM replica n WHERE n.object = "
                                                  "r.object AND n.site = ?1 AND n.state = " REPLICA_LIVE
                                                  ") ORDER BY o.ino LIMIT ?2",
        INT(terms->site), INT(MAX_REPAIRED));
    while (rows_next(repaired))
        MESSAGE_APPEND(arena, terms, repaired, rows_u64(repaired, 0));
}

bool station_load(Store *store, uint32_t site, StationRow *station, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT catalog_id, first_id, seq, state, record FROM station WHERE site = ?1", INT(site));
    if (!rows_next(rows))
        return false;
    ProtobufCBinaryData record = rows_bytes(rows, 4);
    Atlas__MountStatus *mount =
        message_unpack(arena, &atlas__mount_status__descriptor, record.data, record.len, NULL);
    *station = (StationRow){site,
                            rows_u64(rows, 0),
                            rows_u64(rows, 1),
                            rows_u64(rows, 2),
                            (StationState)rows_int(rows, 3),
                            mount ? mount : MESSAGE_NEW(arena, mount_status)};
    return true;
}

void station_save(Store *store, const StationRow *station, Arena *arena)
{
    station_delete(store, station->site);
    store_run(store, "INSERT INTO station VALUES(?1, ?2, ?3, ?4, ?5, ?6)", INT(station->site),
              INT(station->catalog), INT(station->first_id), INT(station->seq), INT(station->state),
              BLOB(message_bytes(arena, station->mount)));
}

void station_delete(Store *store, uint32_t site)
{
    store_run(store, "DELETE FROM station WHERE site = ?1", INT(site));
}

bool station_is_unsettled(Store *store, uint32_t site)
{
    return store_number(store, "SELECT state FROM station WHERE site = ?1", INT(site)) != STATION_SETTLED;
}

GArray *stations_list_sites(Store *store)
{
    return store_collect(store, "SELECT site FROM station ORDER BY site");
}

bool station_owns_id(Store *store, uint32_t site, uint64_t id)
{
    return id >= FIRST_STATION_ID &&
           store_number(store, "SELECT 1 FROM station WHERE site = ?1 AND first_id = ?2", INT(site),
                        INT(id - id % STATION_IDS));
}

bool stations_block_is_used(Store *store, uint64_t first_id)
{
    return store_number(store,
                        "SELECT 1 WHERE EXISTS(SELECT 1 FROM station WHERE first_id = ?1)"
                        " OR EXISTS(SELECT 1 FROM inode WHERE ino BETWEEN ?1 AND ?2)"
                        " OR EXISTS(SELECT 1 FROM object WHERE id BETWEEN ?1 AND ?2)",
                        INT(first_id), INT(first_id + STATION_IDS - 1));
}

bool stations_forget_batches(Catalog *catalog, GError **error)
{
    return catalog_run(catalog, DURABLY, error, "UPDATE station SET seq = 0");
}
