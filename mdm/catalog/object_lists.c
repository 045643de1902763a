#include "mdm/catalog/object_lists.h"

#include "mdm/catalog/schema.h"
#include "mdm/catalog/site_rows.h"

GArray *object_list_new(void)
{
    return g_array_new(FALSE, FALSE, sizeof(Listed));
}

void object_list_add(GArray *list, uint64_t object, uint64_t size)
{
    g_array_append_vals(list, &(Listed){object, size}, 1);
}

/* Takes rows of an object and its size, and frees them. */
static void add_rows(GArray *list, Rows *rows)
{
    while (rows_next(rows))
        object_list_add(list, rows_u64(rows, 0), rows_u64(rows, 1));
    rows_free(rows);
}

void object_list_add_all(Store *store, GArray *list)
{
    add_rows(list, store_select(store, "SELECT id, size FROM object"));
}

void object_list_add_by_size(Store *store, GArray *list)
{
    add_rows(list, store_select(store, "SELECT id, size FROM object WHERE kind <> " OBJECT_CHUNK
                                       " AND size > 0 ORDER BY size DESC"));
}

void object_list_add_on_site(Store *store, GArray *list, uint32_t site)
{
    Rows *rows = store_select(store,
                              "SELECT o.id, o.size FROM replica r JOIN object o ON o.id = r.object"
                              " WHERE r.site = ?1 AND r.state IN (" REPLICA_LIVE ", " REPLICA_SPENT_STATES ")"
                              " GROUP BY o.id",
                              INT(site));
    add_rows(list, rows);
}

void object_list_add_file(Store *store, GArray *list, uint64_t ino)
{
    Rows *rows =
        store_select(store,
                     "SELECT id, size FROM object WHERE id IN (SELECT object FROM extent WHERE ino = ?1"
                     " UNION ALL SELECT object FROM chunk WHERE ino = ?1"
                     " UNION ALL SELECT id FROM pack WHERE id = ?1)",
                     INT(ino));
    add_rows(list, rows);
}

void object_list_add_returning(Store *store, GArray *list)
{
    add_rows(list, store_select(store, "SELECT id, size FROM object o WHERE wanted_site IS NOT NULL"
                                       " AND NOT EXISTS(SELECT 1 FROM hold h WHERE h.ino = o.ino)"));
}

uint64_t object_list_add_page(Store *store, GArray *list, GArray *leaving, uint64_t after, unsigned limit,
                              bool singles)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT id, size, (SELECT COUNT(*) FROM replica r WHERE r.object = o.id),"
                     " EXISTS(SELECT 1 FROM replica r JOIN site s ON s.id = r.site"
                     " WHERE r.object = o.id AND r.state = " REPLICA_LIVE " AND s.mode = ?3)"
                     " FROM object o WHERE id > ?1 ORDER BY id LIMIT ?2",
                     INT(after), INT(limit), INT(SITE_DRAINING));
    uint64_t last = 0;
    while (rows_next(rows)) {
        last = rows_u64(rows, 0);
        if (singles || rows_int(rows, 2) > 1 || rows_int(rows, 3))
            object_list_add(rows_int(rows, 3) ? leaving : list, last, rows_u64(rows, 1));
    }
    return last;
}
