#include "mdm/catalog/inodes.h"

#include "base/error.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/version_rows.h"
#include "mdm/catalog/xattrs.h"

#include <inttypes.h>

/* A page of a listing stays under gRPC's usual limit of 4 MiB. */
enum {
    MAX_PAGE_BYTES = 3 << 20,
    ENTRY_OVERHEAD_BYTES = 128
};

#define DIRECTORIES_OF_INODE "SELECT DISTINCT dir FROM entry WHERE ino = ?1"

Attr inode_from_row(Store *store, Rows *rows)
{
    Attr attr = {.ino = rows_u64(rows, 0),
                 .mode = rows_u32(rows, 1),
                 .uid = rows_u32(rows, 2),
                 .gid = rows_u32(rows, 3),
                 .nlink = rows_u32(rows, 4),
                 .rdev = rows_u64(rows, 5),
                 .size = rows_u64(rows, 6),
                 .blocks = rows_u64(rows, 7),
                 .atime_ns = rows_int(rows, 8),
                 .mtime_ns = rows_int(rows, 9),
                 .ctime_ns = rows_int(rows, 10),
                 .parent = rows_u64(rows, 11),
                 .xattrs = rows_u32(rows, 12),
                 .btime_ns = rows_int(rows, 13),
                 .dated_ns = rows_int(rows, 14),
                 .home = rows_u64(rows, 15)};
    if (S_ISREG(attr.mode))
        attr.location = objects_locate(store, attr.ino);
    return attr;
}

bool inode_load(Store *store, uint64_t ino, Attr *attr, GError **error)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT " INODE_COLUMNS " FROM inode i WHERE ino = ?1", INT(ino));
    if (!rows_next(rows))
        return fail_code(error, ENOENT);
    *attr = inode_from_row(store, rows);
    return true;
}

bool inode_load_directory(Store *store, uint64_t ino, Attr *attr, GError **error)
{
    return inode_load(store, ino, attr, error) && (S_ISDIR(attr->mode) || fail_code(error, ENOTDIR));
}

bool inode_resolve(Store *store, ProtobufCBinaryData path, Attr *attr, Attr *dir, GError **error)
{
    if (!bytes_are_text(path))
        return fail(error, EINVAL, "a path holds a NUL byte");
    if (!inode_load(store, ROOT_INO, attr, error))
        return false;
    *dir = *attr;
    g_auto(GStrv) names = g_strsplit(bytes_text(path), "/", -1);
    for (char **name = names; *name; name++) {
        if (!**name || g_str_equal(*name, "."))
            continue;
        if (!S_ISDIR(attr->mode))
            return fail(error, ENOTDIR, "%s: %s", bytes_text(path), g_strerror(ENOTDIR));
        uint64_t ino =
            g_str_equal(*name, "..") ? attr->parent : entry_find(store, attr->ino, bytes_of(*name));
        if (!inode_load(store, ino, attr, error))
            return fail_prefix(error, "%s", bytes_text(path));
        if (S_ISDIR(attr->mode))
            *dir = *attr;
    }
    return true;
}

#define INODE_VALUES(attr)                                                                       \
    INT((attr)->ino), INT((attr)->mode), INT((attr)->uid), INT((attr)->gid), INT((attr)->nlink), \
        INT((attr)->rdev), INT((attr)->size), INT((attr)->blocks), INT((attr)->atime_ns),        \
        INT((attr)->mtime_ns), INT((attr)->ctime_ns), INT((attr)->parent), INT((attr)->xattrs)

#define INSERT_INODE                                                                         \
    "INSERT INTO inode VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, " \
    "?15, ?16, ?17, ?18)" UNLESS_TAKEN
#define NEW_INODE_VALUES(attr, target)                                                                  \
    INODE_VALUES(attr), S_ISLNK((attr)->mode) ? BLOB(target) : NO_BYTES, INT(0), INT((attr)->btime_ns), \
        INT((attr)->dated_ns), INT((attr)->home)

bool inode_insert(Store *store, const Attr *attr, ProtobufCBinaryData target)
{
    return store_change(store, INSERT_INODE, NEW_INODE_VALUES(attr, target));
}

bool inode_insert_all(Store *store, const GArray *files)
{
    g_auto(NewRows) inodes = {0};
    g_auto(NewRows) entries = {0};
    for (unsigned i = 0; i < files->len; i++) {
        const NewFile *file = &g_array_index(files, NewFile, i);
        new_rows_add(&inodes, NEW_INODE_VALUES(file->attr, file->target));
        new_rows_add(&entries, INT(file->dir), BLOB(file->name), INT(file->attr->ino));
    }
    return store_insert_all(store, INSERT_INODE, &inodes) &&
           store_insert_all(store, "INSERT INTO entry VALUES(?1, ?2, ?3)" UNLESS_TAKEN, &entries);
}

void inode_save(Store *store, const Attr *attr)
{
    store_run(store,
              "UPDATE inode SET mode = ?2, uid = ?3, gid = ?4, nlink = ?5, rdev = ?6, size = ?7, blocks = ?8,"
              " atime = ?9, mtime = ?10, ctime = ?11, parent = ?12, xattrs = ?13, dated = ?14, home = ?15"
              " WHERE ino = ?1",
              INODE_VALUES(attr), INT(attr->dated_ns), INT(attr->home));
}

uint64_t inode_size(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT size FROM inode WHERE ino = ?1", INT(ino));
}

void inode_delete(Store *store, const Attr *attr)
{
    store_run(store, "DELETE FROM inode WHERE ino = ?1", INT(attr->ino));
    if (attr->xattrs) {
        xattrs_remove_all(store, attr->ino);
        store_run(store, "DELETE FROM policy WHERE dir = ?1", INT(attr->ino));
        store_run(store, "DELETE FROM quota WHERE dir = ?1", INT(attr->ino));
    }
    if (attr->location.object)
        objects_detach(store, attr->ino);
    if (S_ISREG(attr->mode))
        versions_forget(store, attr->ino);
}

Atlas__Attr *inode_to_wire(Store *store, const Attr *attr, Arena *arena)
{
    Atlas__Attr *wire = attr_to_wire(attr, arena);
    if (attr->location.irregular)
        objects_to_wire(store, wire, arena);
    if (S_ISLNK(attr->mode))
        store_get(store, &wire->target, arena, "SELECT target FROM inode WHERE ino = ?1", INT(attr->ino));
    return wire;
}

void inode_covers(Store *store, const Attr *attr, GArray *dirs)
{
    if (S_ISDIR(attr->mode))
        g_array_append_vals(dirs, &attr->ino, 1);
    else
        rows_append(dirs, store_select(store, DIRECTORIES_OF_INODE, INT(attr->ino)));
}

static char *describe_nameless(Store *store, uint64_t ino)
{
    g_autoptr(Rows) trash = store_select(store, "SELECT path FROM trash WHERE ino = ?1", INT(ino));
    if (rows_next(trash))
        return g_strconcat(rows_text(trash, 0), " (in the trash)", NULL);
    uint64_t file = versions_file_of(store, ino);
    uint64_t member = store_number(store, "SELECT ino FROM packed WHERE pack = ?1", INT(ino));
    g_autofree char *path = file || member ? inode_path(store, file ? file : member) : NULL;
    if (file)
        return g_strconcat(path, " (an earlier version)", NULL);
    return member
               ? g_strdup_printf("the pack of %" PRIu64 " files with %s",
                                 store_number(store, "SELECT COUNT(*) FROM packed WHERE pack = ?1", INT(ino)),
                                 path)
               : g_strdup_printf("inode %" PRIu64, ino);
}

char *inode_path(Store *store, uint64_t ino)
{
    GString *path = g_string_new(NULL);
    while (ino != ROOT_INO) {
        g_autoptr(Rows) rows = store_select(store, "SELECT dir, name FROM entry WHERE ino = ?1", INT(ino));
        if (!rows_next(rows)) {
            g_string_free(path, TRUE);
            return describe_nameless(store, ino);
        }
        g_string_prepend_c(g_string_prepend(path, rows_text(rows, 1)), '/');
        ino = rows_u64(rows, 0);
    }
    return g_string_free(path->len ? path : g_string_append_c(path, '/'), FALSE);
}

uint64_t entry_find(Store *store, uint64_t dir, ProtobufCBinaryData name)
{
    return store_number(store, "SELECT ino FROM entry WHERE dir = ?1 AND name = ?2", INT(dir), BLOB(name));
}

void entry_add(Store *store, uint64_t dir, ProtobufCBinaryData name, uint64_t ino)
{
    store_run(store, "INSERT INTO entry VALUES(?1, ?2, ?3)", INT(dir), BLOB(name), INT(ino));
}

void entry_remove(Store *store, uint64_t dir, ProtobufCBinaryData name)
{
    store_run(store, "DELETE FROM entry WHERE dir = ?1 AND name = ?2", INT(dir), BLOB(name));
}

void entries_remove_all(Store *store, uint64_t dir)
{
    store_run(store, "DELETE FROM entry WHERE dir = ?1", INT(dir));
}

uint64_t entry_of(Store *store, uint64_t ino, ProtobufCBinaryData *name, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT dir, name FROM entry WHERE ino = ?1", INT(ino));
    if (!rows_next(rows))
        return 0;
    *name = rows_copy(rows, 1, arena);
    return rows_u64(rows, 0);
}

GArray *entries_directories(Store *store, uint64_t ino, bool per_name)
{
    return store_collect(store, per_name ? "SELECT dir FROM entry WHERE ino = ?1" : DIRECTORIES_OF_INODE,
                         INT(ino));
}

bool entries_any_in(Store *store, uint64_t dir)
{
    return store_number(store, "SELECT 1 FROM entry WHERE dir = ?1", INT(dir));
}

size_t entries_list_page(Store *store, uint64_t dir, ProtobufCBinaryData after, Atlas__Listing *listing,
                         GArray *subdirs, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT " INODE_COLUMNS ", e.name FROM entry e JOIN inode i ON i.ino = e.ino"
                     " WHERE e.dir = ?1 AND e.name > ?2 ORDER BY e.name LIMIT ?3",
                     INT(dir), BLOB(after), INT(MAX_PAGE_BYTES / ENTRY_OVERHEAD_BYTES + 1));
    size_t bytes = 0;
    while ((listing->more = rows_next(rows)) && bytes < MAX_PAGE_BYTES) {
        Attr attr = inode_from_row(store, rows);
        Atlas__Entry *entry = MESSAGE_NEW(arena, entry);
        entry->name = rows_copy(rows, INODE_COLUMN_COUNT, arena);
        entry->attr = inode_to_wire(store, &attr, arena);
        MESSAGE_APPEND(arena, listing, entries, entry);
        if (S_ISDIR(attr.mode))
            g_array_append_val(subdirs, attr.ino);
        bytes += ENTRY_OVERHEAD_BYTES + entry->name.len + entry->attr->target.len +
                 (attr.location.irregular ? protobuf_c_message_get_packed_size(&entry->attr->base) : 0);
    }
    return bytes;
}

uint64_t inode_parent(Store *store, uint64_t dir)
{
    return dir == ROOT_INO ? 0 : store_number(store, "SELECT parent FROM inode WHERE ino = ?1", INT(dir));
}

bool inode_is_within(Store *store, uint64_t dir, uint64_t ancestor)
{
    while (dir && dir != ancestor)
        dir = inode_parent(store, dir);
    return dir == ancestor;
}
