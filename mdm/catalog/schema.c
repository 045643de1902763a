#include "mdm/catalog/schema.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "mdm/catalog/replicas.h"
#include "proto/attr.h"

#include <unistd.h>

/* Element N brings format N to N + 1. A released one is never edited. */
static const char *const upgrades[CATALOG_FORMAT] = {
    "CREATE TABLE federation(id TEXT NOT NULL, next_id INTEGER NOT NULL, restored INTEGER NOT NULL);"
    "CREATE TABLE setting(key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;"

    "CREATE TABLE inode(ino INTEGER PRIMARY KEY, mode INTEGER NOT NULL, uid INTEGER NOT NULL,"
    " gid INTEGER NOT NULL, nlink INTEGER NOT NULL, rdev INTEGER NOT NULL, size INTEGER NOT NULL,"
    " blocks INTEGER NOT NULL, atime INTEGER NOT NULL, mtime INTEGER NOT NULL, ctime INTEGER NOT NULL,"
    " parent INTEGER NOT NULL, xattrs INTEGER NOT NULL, target BLOB, trashed INTEGER NOT NULL);"
    "CREATE INDEX inode_nameless ON inode(ino) WHERE nlink = 0 AND trashed = 0;"
    "CREATE TABLE entry(dir INTEGER, name BLOB, ino INTEGER NOT NULL, PRIMARY KEY(dir, name)) WITHOUT ROWID;"
    "CREATE INDEX entry_by_ino ON entry(ino);"
    "CREATE TABLE xattr(ino INTEGER, name BLOB, value BLOB NOT NULL, PRIMARY KEY(ino, name)) WITHOUT ROWID;"
    "CREATE TABLE policy(dir INTEGER, key TEXT, value TEXT NOT NULL, PRIMARY KEY(dir, key)) WITHOUT ROWID;"
    "CREATE TABLE quota(dir INTEGER PRIMARY KEY, max_bytes INTEGER NOT NULL, max_files INTEGER NOT NULL,"
    " bytes INTEGER NOT NULL, files INTEGER NOT NULL);"
    "CREATE TABLE trash(ino INTEGER PRIMARY KEY, path BLOB NOT NULL, lineage BLOB NOT NULL,"
    " removed INTEGER NOT NULL, expires INTEGER NOT NULL, replicas TEXT NOT NULL, sites TEXT NOT NULL);"
    "CREATE INDEX trash_by_expiry ON trash(expires);"

    "CREATE TABLE extent(ino INTEGER, start INTEGER, length INTEGER NOT NULL, object INTEGER NOT NULL,"
    " object_start INTEGER NOT NULL, PRIMARY KEY(ino, start)) WITHOUT ROWID;"
    "CREATE TABLE object(id INTEGER PRIMARY KEY, kind INTEGER NOT NULL, ino INTEGER NOT NULL,"
    " generation INTEGER NOT NULL, size INTEGER NOT NULL, changed INTEGER NOT NULL, checksum BLOB,"
    " wanted_site INTEGER);"
    "CREATE INDEX object_unsealed ON object(id) WHERE checksum IS NULL;"
    "CREATE INDEX object_wanted ON object(id) WHERE wanted_site IS NOT NULL;"
    "CREATE TABLE replica(object INTEGER, tag INTEGER, site INTEGER NOT NULL, state INTEGER NOT NULL,"
    " generation INTEGER, path BLOB, borrowed INTEGER NOT NULL DEFAULT 0, checksum BLOB, mtime INTEGER,"
    " verified INTEGER, PRIMARY KEY(object, tag)) WITHOUT ROWID;"
    "CREATE INDEX replica_by_path ON replica(site, path) WHERE path IS NOT NULL;"
    "CREATE INDEX replica_in_flux ON replica(state, site) WHERE state <> " REPLICA_LIVE ";"

    "CREATE TABLE pack(id INTEGER PRIMARY KEY, kind INTEGER NOT NULL, files INTEGER NOT NULL,"
    " data_bytes INTEGER NOT NULL, shared_end INTEGER NOT NULL, geohash TEXT NOT NULL,"
    " stirred INTEGER NOT NULL, found_index BLOB);"
    "CREATE INDEX pack_stirred ON pack(id) WHERE stirred > 0;"
    "CREATE TABLE packed(ino INTEGER PRIMARY KEY, pack INTEGER NOT NULL, start INTEGER NOT NULL,"
    " generation INTEGER NOT NULL, tile_group INTEGER NOT NULL, origin INTEGER NOT NULL, checksum BLOB NOT "
    "NULL);"
    "CREATE INDEX packed_by_pack ON packed(pack);"
    "CREATE TABLE tile_group(level INTEGER, x INTEGER, y INTEGER, side INTEGER NOT NULL, pack INTEGER NOT "
    "NULL,"
    " start INTEGER NOT NULL, length INTEGER NOT NULL, PRIMARY KEY(level, x, y)) WITHOUT ROWID;"
    "CREATE INDEX tile_group_by_pack ON tile_group(pack);"
    "CREATE TABLE version(file INTEGER, replaced INTEGER, ino INTEGER NOT NULL UNIQUE, pending INTEGER NOT "
    "NULL,"
    " PRIMARY KEY(file, replaced)) WITHOUT ROWID;"

    "CREATE TABLE organized(ino INTEGER PRIMARY KEY, hints BLOB NOT NULL, name BLOB NOT NULL,"
    " code INTEGER NOT NULL, message TEXT NOT NULL, description BLOB NOT NULL, outdated INTEGER NOT NULL,"
    " undealt INTEGER, chunk_count INTEGER NOT NULL, time_min INTEGER NOT NULL, time_max INTEGER NOT NULL,"
    " scene INTEGER NOT NULL);"
    "CREATE TABLE segment(ino INTEGER, ordinal INTEGER, first INTEGER NOT NULL, last INTEGER NOT NULL,"
    " line INTEGER NOT NULL, time_min INTEGER NOT NULL, time_max INTEGER NOT NULL, summary BLOB NOT NULL,"
    " PRIMARY KEY(ino, ordinal)) WITHOUT ROWID;"
    "CREATE TABLE chunk(ino INTEGER, segment INTEGER, geohash TEXT, object INTEGER NOT NULL, size INTEGER "
    "NOT NULL,"
    " west INTEGER, south INTEGER, east INTEGER, north INTEGER, time_min INTEGER NOT NULL,"
    " time_max INTEGER NOT NULL, graph BLOB, PRIMARY KEY(ino, segment, geohash)) WITHOUT ROWID;"
    "CREATE UNIQUE INDEX chunk_by_object ON chunk(object);"
    "CREATE INDEX chunk_by_cell ON chunk(geohash, object);"

    "CREATE TABLE session(id INTEGER PRIMARY KEY, caches INTEGER NOT NULL DEFAULT 0,"
    " locks_lost INTEGER NOT NULL DEFAULT 0, seq INTEGER NOT NULL DEFAULT 0, reply BLOB);"
    "CREATE TABLE hold(session INTEGER, handle INTEGER, ino INTEGER NOT NULL, object INTEGER NOT NULL,"
    " tag INTEGER NOT NULL, writing INTEGER NOT NULL, allowance INTEGER NOT NULL,"
    " PRIMARY KEY(session, handle)) WITHOUT ROWID;"
    "CREATE TABLE held_replica(session INTEGER, handle INTEGER, object INTEGER, tag INTEGER,"
    " PRIMARY KEY(session, handle, object, tag)) WITHOUT ROWID;"
    "CREATE TABLE reservation(first INTEGER PRIMARY KEY, count INTEGER NOT NULL, session INTEGER NOT NULL);"
    "CREATE INDEX hold_by_ino ON hold(ino);"
    "CREATE TABLE file_lock(ino INTEGER, flock INTEGER, session INTEGER, owner INTEGER, waiting INTEGER,"
    " first INTEGER, last INTEGER NOT NULL, exclusive INTEGER NOT NULL, pid INTEGER NOT NULL,"
    " file INTEGER NOT NULL, PRIMARY KEY(ino, flock, session, owner, waiting, first)) WITHOUT ROWID;"

    "CREATE TABLE site(id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, report BLOB NOT NULL,"
    " mode INTEGER NOT NULL, recovering INTEGER NOT NULL);"
    "CREATE TABLE site_override(site INTEGER, resource TEXT, value TEXT NOT NULL,"
    " PRIMARY KEY(site, resource)) WITHOUT ROWID;"
    "CREATE TABLE member(name TEXT PRIMARY KEY, role TEXT NOT NULL, revoked INTEGER NOT NULL) WITHOUT ROWID;"
    "CREATE TABLE incident(id INTEGER PRIMARY KEY, time INTEGER NOT NULL, client TEXT NOT NULL,"
    " text TEXT NOT NULL);"

    "CREATE TABLE adoption(id INTEGER PRIMARY KEY, site INTEGER NOT NULL, path BLOB NOT NULL,"
    " owned INTEGER NOT NULL, dir INTEGER NOT NULL, run INTEGER NOT NULL);"
    "CREATE TABLE adopted(adoption INTEGER, path BLOB, ino INTEGER NOT NULL, source INTEGER NOT NULL,"
    " mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL, size INTEGER NOT NULL,"
    " mtime INTEGER NOT NULL, object INTEGER NOT NULL, run INTEGER NOT NULL,"
    " PRIMARY KEY(adoption, path)) WITHOUT ROWID;"
    "CREATE INDEX adopted_by_source ON adopted(adoption, source);"

    "CREATE TABLE job(id INTEGER PRIMARY KEY, ended INTEGER, result_bytes INTEGER, record BLOB NOT NULL);"
    "CREATE TABLE job_input(ino INTEGER PRIMARY KEY, job INTEGER NOT NULL);"
    "CREATE TABLE slice(job INTEGER, number INTEGER, ino INTEGER NOT NULL, version INTEGER NOT NULL,"
    " size INTEGER NOT NULL, path BLOB NOT NULL, sites TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER "
    "NOT NULL,"
    " exact INTEGER NOT NULL, done INTEGER NOT NULL, began INTEGER NOT NULL, finished INTEGER NOT NULL,"
    " result_offset INTEGER NOT NULL, result_bytes INTEGER NOT NULL, checksum INTEGER NOT NULL,"
    " PRIMARY KEY(job, number)) WITHOUT ROWID;"
    "CREATE TABLE app_rule(app TEXT PRIMARY KEY, sites TEXT NOT NULL) WITHOUT ROWID;"
    "CREATE TABLE app_rate(app TEXT, site INTEGER, bytes INTEGER NOT NULL, microseconds INTEGER NOT NULL,"
    " PRIMARY KEY(app, site)) WITHOUT ROWID;"

    "CREATE TABLE found(object INTEGER, tag INTEGER, site INTEGER NOT NULL, size INTEGER NOT NULL,"
    " blocks INTEGER NOT NULL, mtime INTEGER NOT NULL, label BLOB, taken INTEGER NOT NULL,"
    " PRIMARY KEY(object, tag)) WITHOUT ROWID;"
    "CREATE TABLE kept_file(name TEXT PRIMARY KEY, data BLOB NOT NULL) WITHOUT ROWID;",

    "ALTER TABLE inode ADD COLUMN btime INTEGER NOT NULL DEFAULT 0;"
    "ALTER TABLE inode ADD COLUMN dated INTEGER NOT NULL DEFAULT 0;"
    "ALTER TABLE file_lock ADD COLUMN closing INTEGER NOT NULL DEFAULT 0;"
    "ALTER TABLE replica ADD COLUMN stands_for INTEGER;"
    "ALTER TABLE replica ADD COLUMN successor INTEGER;"
    "CREATE TABLE trash_xattr(dir INTEGER, name BLOB, value BLOB NOT NULL, removed INTEGER NOT NULL,"
    " PRIMARY KEY(dir, name)) WITHOUT ROWID;",

    "ALTER TABLE inode ADD COLUMN home INTEGER NOT NULL DEFAULT 0;"
    "ALTER TABLE trash ADD COLUMN keep_sites TEXT NOT NULL DEFAULT '';"
    "ALTER TABLE trash ADD COLUMN evict_after TEXT NOT NULL DEFAULT '';"
    "CREATE TABLE home(dir INTEGER PRIMARY KEY, site INTEGER NOT NULL, granted INTEGER NOT NULL);"
    "CREATE TABLE station(site INTEGER PRIMARY KEY, catalog_id INTEGER NOT NULL, first_id INTEGER NOT NULL,"
    " seq INTEGER NOT NULL, state INTEGER NOT NULL, record BLOB NOT NULL);",
};

static void start_federation(Store *store, const char *federation)
{
    store_run(store, "INSERT INTO federation VALUES(?1, ?2, 0)", TEXT(federation), INT(ROOT_INO + 1));
    store_run(store,
              "INSERT INTO inode VALUES(?1, ?2, ?3, ?4, 2, 0, ?5, 0, ?6, ?6, ?6, ?1, 0, NULL, 0, ?6, 0, 0)",
              INT(ROOT_INO), INT(S_IFDIR | 0755), INT(geteuid()), INT(getegid()), INT(DIRECTORY_BYTES),
              INT(clock_wall_ns()));
}

void schema_upgrade(Store *store, int format)
{
    for (int next = format; next < CATALOG_FORMAT; next++)
        store_upgrade(store, upgrades[next], next + 1);
}

bool schema_prepare(Store *store, int format, const char *federation, GError **error)
{
    store_begin(store);
    schema_upgrade(store, format);
    if (format == 0)
        start_federation(store, federation);
    if (federation_differs(store, federation)) {
        store_abort(store);
        return fail(error, EINVAL, "the catalog belongs to another federation");
    }
    if (format && format < CATALOG_FORMAT && !fault_pass("catalog.upgraded", error)) {
        store_abort(store);
        return false;
    }
    replicas_doom_copies(store);
    store_run(store, "UPDATE pack SET stirred = 1 WHERE stirred < 0 AND found_index IS NULL");
    return store_commit(store, true, error);
}

bool federation_differs(Store *store, const char *id)
{
    return store_number(store, "SELECT id <> ?1 FROM federation", TEXT(id));
}

int64_t federation_restored_ns(Store *store)
{
    return (int64_t)store_number(store, "SELECT restored FROM federation");
}

uint64_t federation_next_id(Store *store)
{
    return store_number(store, "SELECT next_id FROM federation");
}

void federation_skip_ids(Store *store, uint64_t id)
{
    if (id < FIRST_STATION_ID)
        store_run(store, "UPDATE federation SET next_id = ?1 + 1 WHERE next_id <= ?1", INT(id));
}

uint64_t schema_take_ids(Store *store, uint64_t count)
{
    uint64_t first = federation_next_id(store);
    store_run(store, "UPDATE federation SET next_id = next_id + ?1", INT(count));
    return first;
}
