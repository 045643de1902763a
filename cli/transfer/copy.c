#include "cli/transfer/copy.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/parallel.h"
#include "cli/output.h"

#include <unistd.h>

enum {
    FILES_AT_ONCE = 16
};

void copy_init(Copy *copy, Invocation *invocation, bool (*copy_file)(CopyItem *item, GError **error))
{
    *copy = (Copy){.invocation = invocation,
                   .client = invocation->client,
                   .copy_file = copy_file,
                   .files = g_array_new(FALSE, FALSE, sizeof(CopyItem)),
                   .directories = g_array_new(FALSE, FALSE, sizeof(CopyItem))};
}

void copy_clear(Copy *copy)
{
    g_clear_pointer(&copy->files, g_array_unref);
    g_clear_pointer(&copy->directories, g_array_unref);
}

void copy_add_file(Copy *copy, const CopyItem *item)
{
    g_array_append_vals(copy->files, item, 1);
    copy->total_bytes += item->attr.size;
}

void copy_count(Copy *copy, uint64_t bytes)
{
    output_progress(__atomic_add_fetch(&copy->done_bytes, bytes, __ATOMIC_RELAXED), copy->total_bytes);
}

void copy_fail(Copy *copy, const char *path, const GError *error)
{
    g_atomic_int_inc(&copy->failures);
    output_note("%s: %s", path, error->message);
}

static void copy_one(void *data)
{
    CopyItem *item = data;
    g_autoptr(GError) error = NULL;
    if (!item->done && !item->copy->copy_file(item, &error))
        copy_fail(item->copy, item->remote, error);
}

static int compare_places(const void *first, const void *second)
{
    const Location *a = &((const CopyItem *)first)->attr.location;
    const Location *b = &((const CopyItem *)second)->attr.location;
    if (a->pack_start && b->pack_start && a->object != b->object)
        return a->object > b->object ? 1 : -1;
    return (a->pack_start > b->pack_start) - (a->pack_start < b->pack_start);
}

void copy_sort_by_pack(Copy *copy)
{
    g_array_sort(copy->files, compare_places);
}

void copy_files(Copy *copy)
{
    parallel_each(copy_one, copy->files->data, copy->files->len, sizeof(CopyItem), FILES_AT_ONCE);
    output_end_progress();
}

Attr copy_owned(const Attr *attr)
{
    Attr owned = *attr;
    if (geteuid() != 0) {
        owned.mode &= ~(uint32_t)(S_ISUID | S_ISGID);
        owned.uid = geteuid();
        owned.gid = getegid();
    }
    return owned;
}

NewInode copy_inode(const CopyItem *item, const char *name)
{
    Attr owned = copy_owned(&item->attr);
    return (NewInode){item->dir, name, owned.mode, owned.uid, owned.gid, .rdev = owned.rdev};
}

Attr copy_fresh_attr(uint32_t type)
{
    mode_t mask = umask(0);
    umask(mask);
    int64_t now_ns = clock_wall_ns();
    return (Attr){.mode = type | ((S_ISDIR(type) ? ACCESSPERMS : DEFFILEMODE) & ~mask),
                  .uid = geteuid(),
                  .gid = getegid(),
                  .atime_ns = now_ns,
                  .mtime_ns = now_ns};
}

bool copy_finish(Copy *copy, GError **error)
{
    if (copy->invocation->json && !copy->quiet)
        output_json(json_pack("{s:I, s:I, s:i}", "files", (json_int_t)copy->files->len, "bytes",
                              (json_int_t)copy->done_bytes, "failures", copy->failures));
    return !copy->failures || fail(error, EIO, "%d %s not copied", copy->failures,
                                   copy->failures == 1 ? "file was" : "files were");
}
