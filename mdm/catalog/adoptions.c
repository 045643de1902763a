#include "mdm/catalog/adoptions.h"

#define THIS_NAME " WHERE adoption = ?1 AND path = ?2"
/* '0' follows '/'. */
#define BELOW " WHERE adoption = ?1 AND path > CAST(?2 || '/' AS BLOB) AND path < CAST(?2 || '0' AS BLOB)"

Adoption *adoptions_list(Store *store, uint32_t site, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT id, site, path, owned, dir, run FROM adoption WHERE ?1 IN (0, site)", INT(site));
    Adoption *all = NULL;
    for (*count = 0; rows_next(rows);) {
        Adoption adoption = {rows_u64(rows, 0), rows_u32(rows, 1), arena_text(arena, rows_text(rows, 2)),
                             rows_int(rows, 3), rows_u64(rows, 4), rows_u64(rows, 5)};
        ARENA_APPEND(arena, all, *count, adoption);
    }
    return all;
}

void adoption_save(Store *store, const Adoption *adoption)
{
    store_run(store,
              "INSERT INTO adoption VALUES(?1, ?2, ?3, ?4, ?5, ?6)"
              " ON CONFLICT(id) DO UPDATE SET owned = ?4, dir = ?5, run = ?6",
              INT(adoption->id), INT(adoption->site), BLOB(bytes_of(adoption->path)), INT(adoption->owned),
              INT(adoption->dir), INT(adoption->run));
}

bool adopted_load(Store *store, const Adoption *adoption, ProtobufCBinaryData path, AdoptedName *name)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT ino, source, mode, uid, gid, size, mtime, object FROM adopted" THIS_NAME,
                     INT(adoption->id), BLOB(path));
    if (!rows_next(rows))
        return false;
    *name = (AdoptedName){rows_u64(rows, 0), rows_u64(rows, 1), rows_u32(rows, 2), rows_u32(rows, 3),
                          rows_u32(rows, 4), rows_u64(rows, 5), rows_int(rows, 6), rows_u64(rows, 7)};
    return true;
}

void adopted_save(Store *store, const Adoption *adoption, ProtobufCBinaryData path, const AdoptedName *name)
{
    store_run(store,
              "INSERT INTO adopted VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"
              " ON CONFLICT(adoption, path) DO UPDATE SET ino = ?3, source = ?4, mode = ?5, uid = ?6,"
              " gid = ?7, size = ?8, mtime = ?9, object = ?10, run = ?11",
              INT(adoption->id), BLOB(path), INT(name->ino), INT(name->source), INT(name->mode),
              INT(name->uid), INT(name->gid), INT(name->size), INT(name->mtime_ns), INT(name->object),
              INT(adoption->run));
}

void adopted_save_contents(Store *store, const Adoption *adoption, ProtobufCBinaryData path, const Attr *attr)
{
    store_run(store,
              "UPDATE adopted SET size = ?4, mtime = ?5, object = ?6 WHERE adoption = ?1 AND ino = ?3"
              " AND source = (SELECT source FROM adopted" THIS_NAME ")",
              INT(adoption->id), BLOB(path), INT(attr->ino), INT(attr->size), INT(attr->mtime_ns),
              INT(attr->location.object));
}

void adopted_mark_seen(Store *store, const Adoption *adoption, ProtobufCBinaryData path, bool below)
{
    store_run(store, "UPDATE adopted SET run = ?3" THIS_NAME, INT(adoption->id), BLOB(path),
              INT(adoption->run));
    if (below)
        store_run(store, "UPDATE adopted SET run = ?3" BELOW, INT(adoption->id), BLOB(path),
                  INT(adoption->run));
}

void adopted_delete(Store *store, const Adoption *adoption, ProtobufCBinaryData path)
{
    store_run(store, "DELETE FROM adopted" THIS_NAME, INT(adoption->id), BLOB(path));
}

void adopted_delete_all(Store *store, const Adoption *adoption)
{
    store_run(store, "DELETE FROM adopted WHERE adoption = ?1", INT(adoption->id));
}

bool adopted_find_link(Store *store, const Adoption *adoption, uint64_t source, uint64_t ino,
                       ProtobufCBinaryData *path, Arena *arena)
{
    return store_get(store, path, arena,
                     "SELECT path FROM adopted INDEXED BY adopted_by_source"
                     " WHERE adoption = ?1 AND source = ?2 AND ?3 IN (0, ino) ORDER BY run DESC",
                     INT(adoption->id), INT(source), INT(ino));
}

/* Frees `rows`. */
static GArray *collect_paths(Rows *rows, Arena *arena)
{
    GArray *paths = g_array_new(FALSE, FALSE, sizeof(ProtobufCBinaryData));
    while (rows_next(rows)) {
        ProtobufCBinaryData path = rows_copy(rows, 0, arena);
        g_array_append_val(paths, path);
    }
    rows_free(rows);
    return paths;
}

GArray *adopted_list_unseen(Store *store, const Adoption *adoption, unsigned limit, Arena *arena)
{
    return collect_paths(
        store_select(store,
                     "SELECT path FROM adopted WHERE adoption = ?1 AND run < ?2 ORDER BY path DESC LIMIT ?3",
                     INT(adoption->id), INT(adoption->run), INT(limit)),
        arena);
}

GArray *adopted_list_below(Store *store, const Adoption *adoption, ProtobufCBinaryData path, Arena *arena)
{
    return collect_paths(store_select(store, "SELECT path FROM adopted" BELOW " ORDER BY path DESC",
                                      INT(adoption->id), BLOB(path)),
                         arena);
}

bool adopted_any(Store *store, const Adoption *adoption)
{
    return store_number(store, "SELECT 1 FROM adopted WHERE adoption = ?1 AND length(path) > 0",
                        INT(adoption->id));
}
