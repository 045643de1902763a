#include "dcm/backups.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>
#include <stdio.h>

#define INCOMING "incoming"

enum {
    KEEP_NEWEST = 4,
    KEEP_DAYS = 7,
    DAY_LENGTH = sizeof(BACKUP_PREFIX "YYYYMMDD") - 1
};

static bool is_backup(const char *name)
{
    return g_str_has_prefix(name, BACKUP_PREFIX) && g_str_has_suffix(name, BACKUP_SUFFIX) &&
           !strchr(name, '/');
}

/* The one just stored stays even if a clock that was once wrong has named others after it. */
static void thin_out(int directory, const char *stored)
{
    g_autoptr(GPtrArray) names = io_list_directory(directory, NULL);
    const char *later = "";
    for (unsigned i = names ? names->len : 0, backups = 0, days = 0; i > 0; i--) {
        const char *name = names->pdata[i - 1];
        if (!is_backup(name))
            continue;
        bool last_of_day = strncmp(name, later, DAY_LENGTH) != 0;
        later = name;
        days += last_of_day;
        if (++backups > KEEP_NEWEST && !(last_of_day && days <= KEEP_DAYS) && !g_str_equal(name, stored))
            unlinkat(directory, name, 0);
    }
}

static bool store(int directory, const Atlas__BackupPiece *piece, GError **error)
{
    g_auto(Fd) fd =
        root_open_beneath(directory, INCOMING, O_WRONLY | (piece->offset ? 0 : O_CREAT | O_TRUNC));
    if (fd < 0)
        return fail_errno(error, "open");
    if (!io_write_at(fd, piece->data.data, piece->data.len, piece->offset, error))
        return false;
    if (fdatasync(fd) != 0 || (piece->last && renameat(directory, INCOMING, directory, piece->name) != 0))
        return fail_errno(error, "write");
    return !piece->last || io_sync_directory(directory, ".", error);
}

bool backups_store(const Root *root, const Atlas__BackupPiece *piece, GError **error)
{
    if (!is_backup(piece->name))
        return fail(error, EINVAL, "'%s' is not the name of a backup", piece->name);
    g_auto(Fd) directory = root_open_directory(root, BACKUPS_DIRECTORY, true, error);
    if (directory < 0)
        return false;
    if (!store(directory, piece, error)) {
        unlinkat(directory, INCOMING, 0);
        return fail_prefix(error, "%s/" BACKUPS_DIRECTORY "/%s", root->path, piece->name);
    }
    if (piece->last)
        thin_out(directory, piece->name);
    return true;
}
