#include "mdm/catalog/xattrs.h"

#include "base/clock.h"
#include "placement/policy.h"

bool xattr_add(Store *store, uint64_t ino, const Atlas__Xattr *xattr)
{
    return store_change(store, "INSERT INTO xattr VALUES(?1, ?2, ?3)" UNLESS_TAKEN, INT(ino),
                        BLOB(xattr->name), BLOB(xattr->value));
}

bool xattr_remove(Store *store, uint64_t ino, ProtobufCBinaryData name)
{
    return store_change(store, "DELETE FROM xattr WHERE ino = ?1 AND name = ?2", INT(ino), BLOB(name));
}

void xattrs_remove_all(Store *store, uint64_t ino)
{
    store_run(store, "DELETE FROM xattr WHERE ino = ?1", INT(ino));
}

static Atlas__Xattr **select_xattrs(Store *store, const char *sql, uint64_t ino, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, sql, INT(ino));
    Atlas__Xattr **xattrs = NULL;
    for (*count = 0; rows_next(rows);) {
        Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
        xattr->name = rows_copy(rows, 0, arena);
        xattr->value = rows_copy(rows, 1, arena);
        ARENA_APPEND(arena, xattrs, *count, xattr);
    }
    return xattrs;
}

Atlas__Xattr **xattrs_load(Store *store, uint64_t ino, size_t *count, Arena *arena)
{
    return select_xattrs(store, "SELECT name, value FROM xattr WHERE ino = ?1", ino, count, arena);
}

XattrTotals xattrs_measure(Store *store, uint64_t ino)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT COUNT(*) + (SELECT COUNT(*) FROM policy WHERE dir = ?1)"
                     " + (SELECT COUNT(*) FROM organized WHERE ino = ?1 AND scene <> 0),"
                     " SUM(length(name) + 1), SUM(length(value)) FROM xattr WHERE ino = ?1",
                     INT(ino));
    return rows_next(rows) ? (XattrTotals){rows_u32(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2)}
                           : (XattrTotals){0};
}

Atlas__SetXattrs *xattrs_of_directory(Store *store, uint64_t dir, Arena *arena)
{
    Atlas__SetXattrs *set = MESSAGE_NEW(arena, set_xattrs);
    set->xattrs =
        select_xattrs(store,
                      "SELECT name, value FROM xattr WHERE ino = ?1"
                      " UNION ALL SELECT name, value FROM trash_xattr WHERE dir = ?1"
                      " UNION ALL SELECT '" POLICY_PREFIX "' || key, value FROM policy WHERE dir = ?1",
                      dir, &set->n_xattrs, arena);
    return set;
}

void xattrs_keep_for_trash(Store *store, uint64_t dir, Arena *arena)
{
    if (!store_number(store, "SELECT 1 FROM trash LIMIT 1"))
        return;
    const Atlas__SetXattrs *set = xattrs_of_directory(store, dir, arena);
    for (size_t i = 0; i < set->n_xattrs; i++)
        store_run(store, "INSERT INTO trash_xattr VALUES(?1, ?2, ?3, ?4)" UNLESS_TAKEN, INT(dir),
                  BLOB(set->xattrs[i]->name), BLOB(set->xattrs[i]->value), INT(clock_wall_ns()));
}

void xattrs_prune_kept(Store *store)
{
    /* Only a file that was removed before a directory can have been in it. */
    if (store_number(store, "SELECT 1 FROM trash_xattr LIMIT 1"))
        store_run(store,
                  "DELETE FROM trash_xattr WHERE removed < COALESCE((SELECT MIN(removed) FROM trash), ?1)",
                  INT(INT64_MAX));
}
