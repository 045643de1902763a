#include "mdm/catalog/backup_rows.h"

#include "base/clock.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/site_rows.h"

/* Numbers that were handed out after the backup are in use on sites and by clients. */
#define ID_MARGIN ((uint64_t)1 << 28)
#define NAMELESS "(SELECT ino FROM inode WHERE nlink = 0 AND trashed = 0)"

void backup_keep_file(Store *store, const char *name, ProtobufCBinaryData data)
{
    store_run(store, "INSERT INTO kept_file VALUES(?1, ?2)", TEXT(name), BLOB(data));
}

KeptFile *backup_take_files(Store *store, size_t *count, Arena *arena)
{
    Rows *rows = store_select(store, "SELECT name, data FROM kept_file ORDER BY name = 'keys/ca.key'");
    KeptFile *files = NULL;
    for (*count = 0; rows_next(rows);) {
        KeptFile file = {arena_text(arena, rows_text(rows, 0)), arena_text(arena, rows_text(rows, 1))};
        ARENA_APPEND(arena, files, *count, file);
    }
    rows_free(rows);
    store_run(store, "DELETE FROM kept_file");
    return files;
}

/* Whatever was on its way out may since have come back into use. It is forgotten rather than removed, and
 * then found on its site like anything newer than the backup. */
void backup_reset(Store *store)
{
    store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_AS_VERSION
                     " WHERE ino IN (SELECT ino FROM version WHERE file IN " NAMELESS ")");
    store_run(store, "DELETE FROM version WHERE file IN " NAMELESS);
    replicas_reset_after_restore(store);
    store_run(store, "DELETE FROM object WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM extent WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM packed WHERE ino IN " NAMELESS);
    store_run(store, "UPDATE pack SET stirred = 1 WHERE stirred = 0");
    store_run(store, "DELETE FROM chunk WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM segment WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM job_input");
    store_run(store, "DELETE FROM organized WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM xattr WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM inode WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM hold");
    store_run(store, "DELETE FROM held_replica");
    store_run(store, "DELETE FROM file_lock");
    store_run(store, "DELETE FROM found");
    store_run(store, "DELETE FROM job");
    store_run(store, "DELETE FROM slice");
    store_run(store, "UPDATE session SET caches = 0");
    store_run(store, "UPDATE object SET wanted_site = NULL WHERE wanted_site IS NOT NULL");
    store_run(store, "UPDATE trash SET expires = ?1 + (expires - removed)", INT(clock_wall_ns()));
    store_run(store, "UPDATE site SET recovering = CASE WHEN mode <> ?1 THEN 1 ELSE 0 END",
              INT(SITE_REMOVED));
    store_run(store, "UPDATE federation SET restored = ?1, next_id = next_id + ?2", INT(clock_wall_ns()),
              INT(ID_MARGIN));
}

void backup_carry_over(Store *store, Store *replaced)
{
    store_run(store, "UPDATE federation SET next_id = GREATEST(next_id, ?1)",
              INT(federation_next_id(replaced)));
    g_autoptr(Rows) rows = store_select(replaced, "SELECT name, role, revoked FROM member");
    while (rows_next(rows))
        store_run(store,
                  "INSERT INTO member VALUES(?1, ?2, ?3)"
                  " ON CONFLICT(name) DO UPDATE SET revoked = GREATEST(member.revoked, ?3)",
                  TEXT(rows_text(rows, 0)), TEXT(rows_text(rows, 1)), INT(rows_int(rows, 2)));
}
