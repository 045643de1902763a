#include "mdm/catalog/version_rows.h"

#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"

void versions_enrol(Store *store, uint64_t file, uint64_t ino, int64_t replaced_ns)
{
    if (store_change(store, "INSERT INTO version VALUES(?1, ?2, ?3, 0) ON CONFLICT DO NOTHING", INT(file),
                     INT(replaced_ns), INT(ino)))
        store_run(store, "UPDATE inode SET trashed = trashed | " KEPT_AS_VERSION " WHERE ino = ?1", INT(ino));
}

void versions_release(Store *store, uint64_t ino)
{
    if (store_change(store, "DELETE FROM version WHERE ino = ?1", INT(ino)))
        store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_AS_VERSION " WHERE ino = ?1",
                  INT(ino));
}

static void release_from(Store *store, GArray *inos, uint64_t first)
{
    for (uint64_t i = first; i < inos->len; i++)
        versions_release(store, g_array_index(inos, uint64_t, i));
    g_array_unref(inos);
}

GArray *versions_list(Store *store, uint64_t file, bool pending_too)
{
    return store_collect(store,
                         "SELECT ino FROM version WHERE file = ?1 AND pending <= ?2 ORDER BY replaced DESC",
                         INT(file), INT(pending_too));
}

void versions_trim(Store *store, uint64_t file, uint64_t count)
{
    release_from(store, versions_list(store, file, false), count - 1);
}

void versions_forget(Store *store, uint64_t file)
{
    release_from(store, versions_list(store, file, true), 0);
    versions_release(store, file);
}

void versions_withdraw(Store *store, uint64_t file)
{
    release_from(store,
                 store_collect(store, "SELECT ino FROM version WHERE file = ?1 AND pending <> 0", INT(file)),
                 0);
}

uint64_t versions_file_of(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT file FROM version WHERE ino = ?1", INT(ino));
}

bool versions_can_add(Store *store, uint64_t file)
{
    return !store_number(store, "SELECT 1 FROM version WHERE file = ?1 AND pending <> 0", INT(file)) &&
           !store_number(store, "SELECT 1 FROM extent WHERE ino = ?1 AND start > 0", INT(file));
}

int64_t versions_latest_ns(Store *store, uint64_t file)
{
    return (int64_t)store_number(store, "SELECT MAX(replaced) FROM version WHERE file = ?1", INT(file));
}

void versions_mark_pending(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE version SET pending = 1 WHERE ino = ?1", INT(ino));
}

bool versions_clear_pending(Store *store, uint64_t file)
{
    return store_change(store, "UPDATE version SET pending = 0 WHERE file = ?1", INT(file));
}

void versions_hand_over(Store *store, uint64_t from, uint64_t to)
{
    store_run(store,
              "UPDATE version AS v SET file = ?2 WHERE file = ?1"
              " AND NOT EXISTS(SELECT 1 FROM version n WHERE n.file = ?2 AND n.replaced = v.replaced)",
              INT(from), INT(to));
}

void versions_leave_tile_group(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE packed SET tile_group = 0 WHERE ino = ?1", INT(ino));
}

void versions_give_bytes(Store *store, uint64_t ino, const Attr *file)
{
    store_run(store, "DELETE FROM trash WHERE ino = ?1", INT(ino));
    store_run(store, "UPDATE inode SET size = 0, trashed = 0 WHERE ino = ?1", INT(ino));
    objects_detach(store, file->ino);
    objects_transfer(store, ino, file->ino);
    /* An empty file in the same pack may have had the same start. */
    store_run(store, "UPDATE packed SET generation = generation + ?2 WHERE ino = ?1", INT(file->ino),
              INT(file->location.generation));
}

bool versions_any(Store *store)
{
    return store_number(store, "SELECT 1 FROM version");
}
