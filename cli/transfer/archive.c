#include "cli/transfer/archive.h"

#include "base/error.h"

#include <unistd.h>

enum {
    MAX_ENTRIES = 50000000,
    MAX_PATH_BYTES = 4095
};

Archive *archive_new(void)
{
    Archive *archive = g_new0(Archive, 1);
    archive->arena = arena_new();
    archive->entries = g_array_new(FALSE, FALSE, sizeof(ArchiveEntry));
    archive->places = g_hash_table_new(g_str_hash, g_str_equal);
    archive->xattrs = g_ptr_array_new();
    archive->source = archive->stream = archive->scratch = -1;
    return archive;
}

void archive_close(Archive *archive)
{
    fd_clear(&archive->source);
    fd_clear(&archive->stream);
    fd_clear(&archive->scratch);
    g_array_unref(archive->entries);
    g_hash_table_unref(archive->places);
    g_ptr_array_unref(archive->xattrs);
    arena_free(archive->arena);
    g_free(archive);
}

const ArchiveEntry *archive_find(const Archive *archive, const char *path)
{
    size_t place = GPOINTER_TO_SIZE(g_hash_table_lookup(archive->places, path));
    return place ? &g_array_index(archive->entries, ArchiveEntry, place - 1) : NULL;
}

/* Without empty names and ".". Returns NULL if it is absolute or has "..". */
static char *clean_path(const char *path, Arena *arena)
{
    char *clean = arena_alloc(arena, strlen(path) + 1);
    char *end = clean;
    for (const char *name = path; *name; name += strspn(name, "/")) {
        size_t length = strcspn(name, "/");
        if (!length || (length == 2 && strspn(name, ".") == 2))
            return NULL;
        if (length > 1 || *name != '.')
            end = mempcpy(end == clean ? end : mempcpy(end, "/", 1), name, length);
        name += length;
    }
    return clean;
}

/* ".." may only come first, since after a link it would not lead where it seems to. */
static bool leads_inside(const char *path, const char *target, Arena *arena)
{
    for (; g_str_has_prefix(target, "./") || g_str_has_prefix(target, "../") || g_str_equal(target, "..");
         target += strspn(target, "/")) {
        if (target[1] == '.' && !(path = strchr(path, '/')))
            return false;
        path += target[1] == '.';
        target += strspn(target, ".");
    }
    return clean_path(target, arena);
}

static bool check_names(const char *path, GError **error)
{
    if (strlen(path) > MAX_PATH_BYTES)
        return fail(error, ENAMETOOLONG, "a path is longer than %d bytes", MAX_PATH_BYTES);
    for (const char *name = path; *name; name += strspn(name, "/")) {
        if (strcspn(name, "/") > MAX_NAME_BYTES)
            return fail(error, ENAMETOOLONG, "%s has a name longer than %d bytes", path, MAX_NAME_BYTES);
        name += strcspn(name, "/");
    }
    return true;
}

/* A further name gets the bytes and attributes that the first has at this point. */
static bool follow_link(const Archive *archive, ArchiveEntry *entry, GError **error)
{
    const char *link = clean_path(entry->link, archive->arena);
    const ArchiveEntry *first = link ? archive_find(archive, link) : NULL;
    if (!first || S_ISDIR(first->mode))
        return fail(error, EINVAL, "the entry %s is a link to %s, which is no file of the archive",
                    entry->path, entry->link);
    const char *path = entry->path;
    *entry = *first;
    entry->link = S_ISREG(first->mode) && !first->link ? first->path : first->link;
    entry->path = path;
    return true;
}

bool archive_add(Archive *archive, ArchiveEntry entry, GError **error)
{
    const char *path = entry.path;
    if (!check_names(path, error))
        return false;
    entry.path = clean_path(path, archive->arena);
    entry.link = arena_text(archive->arena, entry.link);
    if (entry.path && !entry.mode && !follow_link(archive, &entry, error))
        return false;
    if (!entry.path || (!*entry.path && !S_ISDIR(entry.mode)) ||
        (S_ISLNK(entry.mode) && !leads_inside(entry.path, entry.link, archive->arena)))
        return fail(error, EINVAL, "the entry %s points outside the directory that it is to go into", path);
    if (archive->entries->len == MAX_ENTRIES)
        return fail(error, E2BIG, "an archive may have at most %d entries", MAX_ENTRIES);
    ArchiveEntry *earlier = (ArchiveEntry *)archive_find(archive, entry.path);
    if (earlier) {
        *earlier = entry;
    } else if (*entry.path) {
        g_array_append_val(archive->entries, entry);
        g_hash_table_insert(archive->places, (void *)entry.path, GSIZE_TO_POINTER(archive->entries->len));
    }
    return true;
}

bool archive_make_room(Archive *archive, ArchiveEntry *entry, GError **error)
{
    if (archive->scratch < 0 && (archive->scratch = io_open_scratch(g_get_tmp_dir(), error)) < 0)
        return false;
    entry->fd = archive->scratch;
    entry->offset = archive->scratch_bytes;
    if (entry->size > INT64_MAX - entry->offset)
        return fail_code(error, EFBIG);
    archive->scratch_bytes += entry->size;
    return true;
}

bool archive_check(Archive *archive, GError **error)
{
    g_autoptr(GString) above = g_string_new(NULL);
    for (unsigned i = 0; i < archive->entries->len; i++) {
        ArchiveEntry *entry = &g_array_index(archive->entries, ArchiveEntry, i);
        const ArchiveEntry *first =
            S_ISREG(entry->mode) && entry->link ? archive_find(archive, entry->link) : NULL;
        if (first &&
            (first >= entry || first->link || first->fd != entry->fd || first->offset != entry->offset))
            entry->link = NULL;
        const char *slash = strrchr(entry->path, '/');
        if (!slash ||
            ((size_t)(slash - entry->path) == above->len && g_str_has_prefix(entry->path, above->str)))
            continue;
        g_string_append_len(g_string_truncate(above, 0), entry->path, slash - entry->path);
        g_autofree char *path = g_strdup(above->str);
        for (char *end = strchr(path, '\0'); end; end = strrchr(path, '/')) {
            *end = '\0';
            const ArchiveEntry *parent = archive_find(archive, path);
            if (parent && !S_ISDIR(parent->mode))
                return fail(error, ENOTDIR, "the entry %s lies below %s, which is not a directory",
                            entry->path, path);
        }
    }
    return archive->scratch < 0 || ftruncate(archive->scratch, (off_t)archive->scratch_bytes) == 0 ||
           fail_errno(error, "write in %s", g_get_tmp_dir());
}
