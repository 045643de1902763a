/* An offset in a directory is an index into that open's listing, after "." and "..". */
#include "fuse/moves.h"
#include "fuse/ops.h"
#include "fuse/orphans.h"

#include <fcntl.h>

enum {
    DOT_ENTRIES = 2
};

typedef struct {
    OpenHandle open;
    Listing *listing;
    bool keeps_access_time;
} OpenDirectory;

static void close_directory(void *directory)
{
    g_clear_pointer(&((OpenDirectory *)directory)->listing, listing_free);
}

static void op_opendir(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *info)
{
    OpenDirectory *directory = handles_open(sizeof(OpenDirectory), close_directory);
    directory->keeps_access_time = info->flags & O_NOATIME;
    info->fh = (uintptr_t)directory;
    if (fuse_reply_open(request, info) != 0)
        handles_close(directory);
}

static void op_releasedir(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *info)
{
    handles_close(handle_of(info));
    fuse_reply_err(request, 0);
}

static bool get_entry(Client *client, uint64_t dir, Listing *listing, size_t index, DirEntry *entry,
                      GError **error)
{
    if (index >= DOT_ENTRIES)
        return listing_get(listing, index - DOT_ENTRIES, entry, error);
    Answer answer = {0};
    /* The listing comes first, as it brings the directory's own attributes. */
    if (!listing_get(listing, 0, entry, error) || (index && !names_get_attr(client, dir, &answer, error)))
        return false;
    *entry = (DirEntry){index ? ".." : ".", index ? answer.attr.parent : dir, S_IFDIR};
    return true;
}

static size_t add_entry(fuse_req_t request, fuse_ino_t dir, const DirEntry *entry, size_t index, bool plus,
                        char *buffer, size_t size)
{
    struct fuse_entry_param full = {.attr = {.st_ino = entry->ino, .st_mode = entry->type}};
    if (!plus)
        return fuse_add_direntry(request, buffer, size, entry->name, &full.attr, (off_t)index + 1);
    /* The listing may be old by now, so attributes come from the cache or not at all. */
    Answer answer = {0};
    if (index >= DOT_ENTRIES && names_peek(client_of(request), dir, entry->name, &answer) &&
        answer.attr.ino == entry->ino)
        full = entry_param_of(&answer);
    size_t length = fuse_add_direntry_plus(request, buffer, size, entry->name, &full, (off_t)index + 1);
    if (!full.ino || length > size)
        return length;
    orphans_count_lookup(client_of(request), &answer);
    if (S_ISDIR(entry->type))
        moves_note(full.ino, dir, entry->name);
    return length;
}

static void read_directory(fuse_req_t request, fuse_ino_t dir, size_t size, off_t offset,
                           struct fuse_file_info *info, bool plus)
{
    OpenDirectory *directory = handle_of(info);
    if (!offset && !directory->keeps_access_time)
        note_access(request, dir);
    if (!offset)
        g_clear_pointer(&directory->listing, listing_free);
    if (!directory->listing)
        directory->listing = listing_new(client_of(request), dir);
    g_autoptr(GError) error = NULL;
    g_autofree char *buffer = g_malloc(size);
    size_t used = 0;
    DirEntry entry;
    for (size_t index = (size_t)offset;
         get_entry(client_of(request), dir, directory->listing, index, &entry, &error) && entry.ino;
         index++) {
        size_t length = add_entry(request, dir, &entry, index, plus, buffer + used, size - used);
        if (length > size - used)
            break;
        used += length;
    }
    if (error && !used)
        reply_status(request, error);
    else
        fuse_reply_buf(request, buffer, used);
}

static void op_readdir(fuse_req_t request, fuse_ino_t dir, size_t size, off_t offset,
                       struct fuse_file_info *info)
{
    read_directory(request, dir, size, offset, info, false);
}

static void op_readdirplus(fuse_req_t request, fuse_ino_t dir, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    read_directory(request, dir, size, offset, info, true);
}

static void op_fsyncdir(fuse_req_t request, fuse_ino_t dir, int data_only G_GNUC_UNUSED,
                        struct fuse_file_info *info G_GNUC_UNUSED)
{
    g_autoptr(GError) error = NULL;
    names_sync(client_of(request), dir, &error);
    reply_status(request, error);
}

void ops_directories(struct fuse_lowlevel_ops *ops)
{
    ops->opendir = op_opendir;
    ops->releasedir = op_releasedir;
    ops->readdir = op_readdir;
    ops->readdirplus = op_readdirplus;
    ops->fsyncdir = op_fsyncdir;
}
