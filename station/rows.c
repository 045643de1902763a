#include "station/rows.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/random.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"

#include <inttypes.h>

#define OF_HOME "(SELECT ino FROM inode WHERE home = ?1)"
#define IS_WRITTEN(ino) "EXISTS(SELECT 1 FROM hold h WHERE h.ino = " ino " AND h.writing <> 0)"
#define UNHELD_RETIRED                               \
    " FROM replica WHERE " REPLICA_IS(               \
        REPLICA_RETIRED) " AND (object, tag) NOT IN" \
                         " (SELECT object, tag FROM hold UNION ALL SELECT object, tag FROM held_replica)"

static const char tables[] =
    "CREATE TABLE own(format INTEGER NOT NULL, site TEXT NOT NULL, catalog_id INTEGER NOT NULL,"
    " digest INTEGER NOT NULL, op_seq INTEGER NOT NULL, last_seq INTEGER NOT NULL, acked_seq INTEGER NOT "
    "NULL,"
    " changed INTEGER NOT NULL, oldest INTEGER NOT NULL, heard INTEGER NOT NULL, restate_dir INTEGER NOT "
    "NULL,"
    " restate_after BLOB NOT NULL);"
    "CREATE TABLE terms(record BLOB NOT NULL);"
    "CREATE TABLE held_home(dir INTEGER PRIMARY KEY, granted INTEGER NOT NULL, state INTEGER NOT NULL,"
    " seq INTEGER NOT NULL, wholly INTEGER NOT NULL, path BLOB NOT NULL);"
    "CREATE TABLE changed_inode(ino INTEGER PRIMARY KEY, known INTEGER NOT NULL);"
    "CREATE TABLE changed_entry(dir INTEGER, name BLOB, known INTEGER NOT NULL, PRIMARY KEY(dir, name))"
    " WITHOUT ROWID;"
    "CREATE TABLE outbox(seq INTEGER PRIMARY KEY, changed INTEGER NOT NULL, oldest INTEGER NOT NULL,"
    " restarts INTEGER NOT NULL, changes BLOB NOT NULL);"
    "CREATE TABLE absent(ino INTEGER PRIMARY KEY);"
    "CREATE TABLE rescue(ino INTEGER PRIMARY KEY, home INTEGER NOT NULL, done INTEGER NOT NULL);"
    "CREATE INDEX rescue_by_home ON rescue(home, done);"
    "CREATE TABLE doomed(object INTEGER, tag INTEGER, due INTEGER NOT NULL, PRIMARY KEY(object, tag))"
    " WITHOUT ROWID;"
    "CREATE INDEX doomed_by_due ON doomed(due);";

/* Holds and locks end with the process, so they lie in tables in memory, which hide the stored ones. */
static void keep_holds_in_memory(Store *store)
{
    g_autoptr(GString) script = g_string_new("PRAGMA cache_size = -12288;");
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT replace(sql, 'CREATE TABLE', 'CREATE TEMP TABLE') FROM main.sqlite_schema"
        " WHERE tbl_name IN ('hold', 'held_replica', 'file_lock') AND sql NOT NULL ORDER BY type DESC");
    while (rows_next(rows))
        g_string_append_printf(script, "%s;", rows_text(rows, 0));
    g_clear_pointer(&rows, rows_free);
    store_upgrade(store, script->str, CATALOG_FORMAT);
}

static bool check_owner(Store *store, const char *site, GError **error)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT format, site FROM own");
    if (!rows_next(rows))
        return store_failed(store) || fail(error, EBADMSG, "it does not say whose it is");
    if (rows_int(rows, 0) > STATION_FORMAT)
        return fail(error, ENOTSUP,
                    "it has format %" PRId64 ", newer than this release reads (%d): upgrade atlasfs",
                    rows_int(rows, 0), STATION_FORMAT);
    return g_str_equal(rows_text(rows, 1), site) ||
           fail(error, EEXIST, "it is that of the station of site %s: use home=%s, or another cache=DIR",
                rows_text(rows, 1), rows_text(rows, 1));
}

bool rows_prepare(Store *store, const char *site, GError **error)
{
    store_begin(store);
    if (!store_number(store, "SELECT 1 FROM sqlite_schema WHERE name = 'own'")) {
        store_upgrade(store, tables, CATALOG_FORMAT);
        store_run(store, "INSERT INTO own VALUES(?1, ?2, ?3, 0, 0, 0, 0, 0, 0, 0, 0, x'')",
                  INT(STATION_FORMAT), TEXT(site), INT(random_id()));
    }
    /* A first mount that failed may have named the wrong site. */
    store_run(store, "UPDATE own SET site = ?1 WHERE digest = 0 AND format = ?2", TEXT(site),
              INT(STATION_FORMAT));
    if (!check_owner(store, site, error)) {
        store_abort(store);
        return false;
    }
    keep_holds_in_memory(store);
    return store_commit(store, true, error);
}

Facts rows_load_facts(Store *store)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT catalog_id, digest, op_seq, last_seq, acked_seq, changed,"
                            " oldest, heard, restate_dir, restate_after FROM own");
    if (!rows_next(rows))
        return (Facts){0};
    Facts facts = {
        rows_u64(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2), rows_u64(rows, 3), rows_u64(rows, 4),
        rows_u64(rows, 5), rows_int(rows, 6), rows_int(rows, 7), rows_u64(rows, 8), ""};
    g_strlcpy(facts.restate_after, rows_text(rows, 9), sizeof(facts.restate_after));
    return facts;
}

void rows_save_facts(Store *store, const Facts *facts)
{
    store_run(store,
              "UPDATE own SET catalog_id = ?1, digest = ?2, op_seq = ?3, last_seq = ?4, acked_seq = ?5,"
              " changed = ?6, oldest = ?7, heard = ?8, restate_dir = ?9, restate_after = ?10",
              INT(facts->catalog), INT(facts->digest), INT(facts->op_seq), INT(facts->last_seq),
              INT(facts->acked_seq), INT(facts->changed), INT(facts->oldest_ns), INT(facts->heard_ns),
              INT(facts->restate_dir), BLOB(bytes_of(facts->restate_after)));
}

Atlas__Terms *rows_load_terms(Store *store, Arena *arena)
{
    ProtobufCBinaryData packed = {0};
    return store_get(store, &packed, arena, "SELECT record FROM terms")
               ? message_unpack(arena, &atlas__terms__descriptor, packed.data, packed.len, NULL)
               : NULL;
}

void rows_save_terms(Store *store, const Atlas__Terms *terms, Arena *arena)
{
    store_run(store, "DELETE FROM terms");
    store_run(store, "INSERT INTO terms VALUES(?1)", BLOB(message_bytes(arena, terms)));
}

void rows_load_homes(Store *store, GArray *homes)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT dir, granted, state, seq, wholly, path FROM held_home");
    g_array_set_size(homes, 0);
    while (rows_next(rows)) {
        Home home = {rows_u64(rows, 0),
                     rows_u64(rows, 1),
                     (HomeState)rows_int(rows, 2),
                     rows_u64(rows, 3),
                     rows_int(rows, 4),
                     g_intern_string(rows_text(rows, 5)),
                     false};
        g_array_append_val(homes, home);
    }
}

void rows_save_home(Store *store, const Home *home)
{
    store_run(store, "INSERT OR REPLACE INTO held_home VALUES(?1, ?2, ?3, ?4, ?5, ?6)", INT(home->dir),
              INT(home->grant), INT(home->state), INT(home->seq), INT(home->wholly),
              BLOB(bytes_of(home->path)));
}

void rows_drop_home(Store *store, uint64_t dir)
{
    static const char *const deletions[] = {
        "DELETE FROM replica WHERE object IN (SELECT object FROM extent WHERE ino IN " OF_HOME ")",
        "DELETE FROM object WHERE id IN (SELECT object FROM extent WHERE ino IN " OF_HOME ")",
        "DELETE FROM extent WHERE ino IN " OF_HOME,
        "DELETE FROM entry WHERE dir IN " OF_HOME,
        "DELETE FROM xattr WHERE ino IN " OF_HOME,
        "DELETE FROM trash WHERE ino IN " OF_HOME,
        "DELETE FROM policy WHERE dir IN " OF_HOME,
        "DELETE FROM quota WHERE dir IN " OF_HOME,
        "DELETE FROM absent WHERE ino IN " OF_HOME,
        "DELETE FROM file_lock WHERE ino IN " OF_HOME,
        "DELETE FROM inode WHERE home = ?1",
        "DELETE FROM rescue WHERE home = ?1",
        "DELETE FROM held_home WHERE dir = ?1"};
    for (size_t i = 0; i < G_N_ELEMENTS(deletions); i++)
        store_run(store, deletions[i], INT(dir));
}

uint64_t rows_home_of(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT home FROM inode WHERE ino = ?1", INT(ino));
}

GArray *rows_list_written(Store *store, uint64_t home)
{
    return store_collect(store,
                         "SELECT DISTINCT h.ino FROM hold h CROSS JOIN inode i ON i.ino = h.ino"
                         " WHERE h.writing <> 0 AND ?1 IN (0, i.home)",
                         INT(home));
}

void rows_drop_holds(Store *store)
{
    store_run(store, "DELETE FROM hold");
    store_run(store, "DELETE FROM held_replica");
}

void rows_set_next_id(Store *store, uint64_t id)
{
    store_run(store, "UPDATE federation SET next_id = ?1", INT(id));
}

GArray *rows_list_policy_directories(Store *store)
{
    return store_collect(store, "SELECT DISTINCT dir FROM policy");
}

void rows_drop_policies(Store *store)
{
    store_run(store, "DELETE FROM policy");
}

void rows_add_policy(Store *store, const Atlas__DirectoryPolicy *policy)
{
    store_run(store, "INSERT OR REPLACE INTO policy SELECT ino, ?2, ?3 FROM inode WHERE ino = ?1",
              INT(policy->dir), TEXT(policy->key), TEXT(policy->value));
}

void rows_set_quota_use(Store *store, const Atlas__QuotaUse *use)
{
    store_run(store,
              "UPDATE quota SET bytes = ?2, files = ?3 WHERE dir = ?1 AND (bytes <> ?2 OR files <> ?3)",
              INT(use->dir), INT(use->bytes), INT(use->files));
}

bool rows_note_inode(Store *store, uint64_t ino, bool known)
{
    return store_change(store, "INSERT OR IGNORE INTO changed_inode VALUES(?1, ?2)", INT(ino), INT(known));
}

bool rows_note_entry(Store *store, uint64_t dir, ProtobufCBinaryData name, bool known)
{
    return store_change(store, "INSERT OR IGNORE INTO changed_entry VALUES(?1, ?2, ?3)", INT(dir), BLOB(name),
                        INT(known));
}

GArray *rows_list_changed_inodes(Store *store, bool known)
{
    return store_collect(store, "SELECT ino FROM changed_inode WHERE known = ?1", INT(known));
}

static Atlas__EntryChange *entry_from_row(Rows *rows, Arena *arena)
{
    Atlas__EntryChange *entry = MESSAGE_NEW(arena, entry_change);
    entry->dir = rows_u64(rows, 0);
    entry->name = rows_copy(rows, 1, arena);
    entry->ino = rows_u64(rows, 2);
    return entry;
}

void rows_add_changed_entries(Store *store, Atlas__HomeChanges *changes, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT c.dir, c.name, e.ino FROM changed_entry c LEFT JOIN entry e"
                            " ON e.dir = c.dir AND e.name = c.name WHERE c.known <> 0 OR e.ino NOT NULL");
    while (rows_next(rows))
        MESSAGE_APPEND(arena, changes, entries, entry_from_row(rows, arena));
}

void rows_clear_changed(Store *store)
{
    store_run(store, "DELETE FROM changed_inode");
    store_run(store, "DELETE FROM changed_entry");
}

uint64_t rows_next_directory(Store *store, uint64_t from)
{
    return store_number(
        store, "SELECT ino FROM inode i WHERE ino >= ?1 AND home <> 0 AND " IS_DIRECTORY("i") " ORDER BY ino",
        INT(from));
}

Atlas__EntryChange **rows_list_entries(Store *store, uint64_t dir, const char *after, unsigned limit,
                                       size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT dir, name, ino FROM entry WHERE dir = ?1 AND name > ?2 ORDER BY name LIMIT ?3",
        INT(dir), BLOB(bytes_of(after)), INT(limit));
    Atlas__EntryChange **entries = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, entries, *count, entry_from_row(rows, arena));
    return entries;
}

Atlas__Trashed *rows_load_trashed(Store *store, uint64_t ino, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT lineage, expires - removed, replicas, keep_sites FROM trash WHERE ino = ?1", INT(ino));
    if (!rows_next(rows))
        return NULL;
    ProtobufCBinaryData lineage = rows_bytes(rows, 0);
    Atlas__Trashed *trashed = MESSAGE_NEW(arena, trashed);
    trashed->lineage = message_unpack(arena, &atlas__lineage__descriptor, lineage.data, lineage.len, NULL);
    trashed->trash =
        arena_take(arena, g_strdup_printf("%" PRId64 "s", MAX(rows_int(rows, 1) / SECOND_NS, 1)));
    trashed->replicas = arena_text(arena, rows_text(rows, 2));
    trashed->keep = arena_text(arena, rows_text(rows, 3));
    return trashed;
}

GArray *rows_list_trashed(Store *store, bool at_rest)
{
    return store_collect(store,
                         "SELECT ino FROM trash WHERE ?1 = 0 OR ino NOT IN"
                         " (SELECT ino FROM changed_inode UNION ALL SELECT ino FROM hold)",
                         INT(at_rest));
}

void rows_add_batch(Store *store, const Atlas__HomeBatch *batch, const Facts *facts)
{
    store_run(store, "INSERT INTO outbox VALUES(?1, ?2, ?3, ?4, ?5)", INT(batch->seq), INT(facts->changed),
              INT(facts->oldest_ns), INT(batch->restarts), BLOB(batch->changes));
}

Atlas__HomeBatch *rows_load_batch(Store *store, uint64_t seq, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT seq, restarts, changes FROM outbox WHERE seq >= ?1 ORDER BY seq", INT(seq));
    if (!rows_next(rows))
        return NULL;
    Atlas__HomeBatch *batch = MESSAGE_NEW(arena, home_batch);
    batch->seq = rows_u64(rows, 0);
    batch->restarts = rows_int(rows, 1) != 0;
    batch->changes = rows_copy(rows, 2, arena);
    return batch;
}

bool rows_any_batch(Store *store)
{
    return store_number(store, "SELECT 1 FROM outbox");
}

bool rows_drop_batches(Store *store, uint64_t seq)
{
    return store_change(store, "DELETE FROM outbox WHERE seq <= ?1", INT(seq));
}

void rows_count_batches(Store *store, Atlas__StationStatus *status)
{
    status->unsent += store_number(store, "SELECT SUM(changed) FROM outbox");
    int64_t oldest_ns =
        (int64_t)store_number(store, "SELECT oldest FROM outbox WHERE changed > 0 ORDER BY seq");
    status->oldest_ns = oldest_ns ? oldest_ns : status->oldest_ns;
}

void rows_add_absent(Store *store, uint64_t ino)
{
    store_run(store, "INSERT OR IGNORE INTO absent VALUES(?1)", INT(ino));
}

void rows_prune_absent(Store *store)
{
    store_run(store,
              "DELETE FROM absent WHERE NOT EXISTS(SELECT 1 FROM extent e JOIN entry n ON n.ino = e.ino"
              " WHERE e.ino = absent.ino AND NOT EXISTS(SELECT 1 FROM replica r WHERE r.object = e.object))");
}

uint64_t rows_count_absent(Store *store)
{
    return store_number(store, "SELECT COUNT(*) FROM absent");
}

GArray *rows_list_absent_directories(Store *store)
{
    return store_collect(store, "SELECT DISTINCT e.dir FROM absent a CROSS JOIN entry e ON e.ino = a.ino");
}

void rows_add_rescue(Store *store, uint64_t home, uint64_t ino)
{
    store_run(
        store,
        "INSERT OR IGNORE INTO rescue SELECT ino, home, 0 FROM inode i WHERE ino BETWEEN ?2 AND ?3"
        " AND home = ?1 AND nlink > 0 AND ino NOT IN (SELECT ino FROM absent) AND NOT " IS_DIRECTORY("i"),
        INT(home), INT(ino), INT(ino ? ino : MAX_ID));
}

uint64_t rows_next_rescue(Store *store, uint64_t home)
{
    return store_number(store,
                        "SELECT ino FROM rescue r WHERE home = ?1 AND done = 0 AND NOT " IS_WRITTEN("r.ino"),
                        INT(home));
}

void rows_finish_rescue(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE rescue SET done = 1 WHERE ino = ?1", INT(ino));
}

GArray *rows_list_rescued(Store *store, uint64_t home)
{
    return store_collect(store, "SELECT ino FROM rescue WHERE home = ?1 AND done <> 0", INT(home));
}

GArray *rows_list_unreferenced(Store *store, unsigned limit)
{
    return store_collect(store,
                         "SELECT ino FROM inode i WHERE nlink = 0 AND trashed = 0"
                         " AND NOT EXISTS(SELECT 1 FROM hold h WHERE h.ino = i.ino) LIMIT ?1",
                         INT(limit));
}

void rows_doom_retired(Store *store, int64_t due_ns)
{
    if (store_change(store, "INSERT OR REPLACE INTO doomed SELECT object, tag, ?1" UNHELD_RETIRED,
                     INT(due_ns)))
        store_run(store, "DELETE" UNHELD_RETIRED);
}

void rows_doom(Store *store, ReplicaId id)
{
    store_run(store, "INSERT OR REPLACE INTO doomed VALUES(?1, ?2, 0)", INT(id.object), INT(id.tag));
}

ReplicaId *rows_list_doomed(Store *store, int64_t until_ns, unsigned limit, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT object, tag FROM doomed WHERE due <= ?1 LIMIT ?2",
                                        INT(until_ns), INT(limit));
    ReplicaId *ids = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, ids, *count, ((ReplicaId){rows_u64(rows, 0), rows_u32(rows, 1)}));
    return ids;
}

void rows_drop_doomed(Store *store, ReplicaId id)
{
    store_run(store, "DELETE FROM doomed WHERE object = ?1 AND tag = ?2", INT(id.object), INT(id.tag));
}

/* Being settled takes the place of a checksum, so the manager's code undoes it, and durably. */
GArray *rows_list_unsettled(Store *store, GArray *generations)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT ino, generation FROM object o WHERE checksum IS NULL AND (?1 = 0 OR NOT " IS_WRITTEN(
            "o.ino") ")",
        INT(generations != NULL));
    GArray *inos = numbers_new();
    while (rows_next(rows)) {
        g_array_append_vals(inos, &(uint64_t){rows_u64(rows, 0)}, 1);
        if (generations)
            g_array_append_vals(generations, &(uint64_t){rows_u64(rows, 1)}, 1);
    }
    return inos;
}

void rows_settle(Store *store, uint64_t ino, uint64_t generation)
{
    store_run(store,
              "UPDATE object SET checksum = x'01' WHERE generation = ?2"
              " AND id IN (SELECT object FROM extent WHERE ino = ?1)",
              INT(ino), INT(generation));
}
