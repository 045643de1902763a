/* Telling which format an archive has, and having the reader of that format list it. */
#include "base/error.h"
#include "cli/transfer/archive.h"
#include "cli/transfer/mbtiles.h"

#include <fcntl.h>
#include <unistd.h>

#define SQLITE_MAGIC "SQLite format 3"

static bool has_ending(const char *name, const char *ending)
{
    return strlen(name) > strlen(ending) &&
           g_ascii_strcasecmp(name + strlen(name) - strlen(ending), ending) == 0;
}

bool archive_is_named_mbtiles(const char *name)
{
    return has_ending(name, ".mbtiles");
}

bool archive_is_named(const char *name)
{
    static const char *const endings[] = {".tar", ".tar.gz", ".tgz", ".tar.zst", ".tar.xz", ".tar.bz2"};
    for (size_t i = 0; i < G_N_ELEMENTS(endings); i++)
        if (has_ending(name, endings[i]))
            return true;
    return archive_is_named_mbtiles(name);
}

static bool list(Archive *archive, const char *path, bool tms, const Attr *fresh, GError **error)
{
    archive->source = g_str_equal(path, "-") ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (archive->source < 0)
        return fail_errno(error, "open");
    char magic[sizeof(SQLITE_MAGIC)] = "";
    io_read_at(archive->source, magic, sizeof(magic), 0, NULL);
    if (archive_is_named_mbtiles(path) || memcmp(magic, SQLITE_MAGIC, sizeof(magic)) == 0)
        return mbtiles_list(archive, path, tms, fresh, error);
    return tar_list(archive, error);
}

Archive *archive_open(const char *path, bool tms, const Attr *fresh, GError **error)
{
    g_autoptr(Archive) archive = archive_new();
    if (list(archive, path, tms, fresh, error) && archive_check(archive, error))
        return g_steal_pointer(&archive);
    error_prefix(error, "nothing was taken from %s", path);
    return NULL;
}
