/* atlasctl unpack: the files of packs, with no federation at all. */
#include "base/error.h"
#include "cli/output.h"
#include "cli/transfer/local.h"
#include "dcm/pack.h"

#include <fcntl.h>

typedef struct {
    const char *path;
    int64_t made_ns;
} Found;

typedef struct {
    GBytes *bytes;
    const Atlas__PackIndex *index;
} Pack;

static bool load(const char *path, Pack *pack, Arena *arena, GError **error)
{
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    pack->bytes = fd >= 0 || fail_errno(error, "open") ? pack_load(fd, error) : NULL;
    pack->index = pack->bytes ? pack_read_index(pack->bytes, arena, error) : NULL;
    return pack->index;
}

/* Returns where the member goes, or NULL. Directories are made as private as they were. */
static const char *make_way(const char *top, const Atlas__Lineage *lineage, Arena *arena, GError **error)
{
    const char *path = top;
    for (size_t i = 0; i < lineage->n_steps; i++) {
        const Atlas__Ancestor *step = lineage->steps[i];
        path = arena_take(arena, g_build_filename(path, bytes_text(step->name), NULL));
        Attr attr = copy_fresh_attr(S_IFDIR);
        attr = (Attr){0,         S_IFDIR | S_IRWXU | step->mode, step->uid,
                      step->gid, .atime_ns = attr.atime_ns,      .mtime_ns = attr.mtime_ns};
        struct stat existing;
        bool there = i + 1 == lineage->n_steps || (lstat(path, &existing) == 0 && S_ISDIR(existing.st_mode));
        if (!there && (!local_make_directory(path, error) || !local_set_attrs(path, &attr, error)))
            return NULL;
    }
    return path;
}

static void unpack_member(Copy *copy, const Pack *pack, const Atlas__PackMember *member, const char *top)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    const uint8_t *bytes = pack_read_member(pack->bytes, member);
    CopyItem item = {copy, make_way(top, pack_lineage(pack->index, member, arena), arena, &error),
                     .dir = ROOT_INO, .attr = pack_member_attr(member)};
    if (item.local && !bytes)
        error_set(&error, EBADMSG, "its bytes do not match their checksum");
    if (error || !local_write(&item, local_fill_bytes, bytes, &error))
        copy_fail(copy, item.local ? item.local : bytes_text(member->name), error);
    else
        copy_add_file(copy, &(CopyItem){.attr = item.attr});
}

static int compare_ages(const void *a, const void *b)
{
    int64_t first = ((const Found *)a)->made_ns;
    int64_t second = ((const Found *)b)->made_ns;
    return (first > second) - (first < second);
}

/* With no `top`, only finds out when it was made. */
static void unpack(Copy *copy, Found *found, const char *top)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    Pack pack = {0};
    if (load(found->path, &pack, arena, &error))
        found->made_ns = pack.index->made_ns;
    else if (top)
        copy_fail(copy, found->path, error);
    for (size_t i = 0; top && pack.index && i < pack.index->n_members; i++)
        if (pack.index->members[i]->name.len && !pack.index->members[i]->version_of)
            unpack_member(copy, &pack, pack.index->members[i], top);
    g_clear_pointer(&pack.bytes, g_bytes_unref);
}

static bool run_unpack(Invocation *invocation, GError **error)
{
    const char *top = invocation->args[invocation->count - 1];
    if (!g_file_test(top, G_FILE_TEST_IS_DIR) && g_mkdir_with_parents(top, ACCESSPERMS) != 0)
        return fail_errno(error, "make %s", top);
    g_auto(Copy) copy = {0};
    copy_init(&copy, invocation, NULL);
    g_autoptr(GArray) packs = g_array_new(FALSE, FALSE, sizeof(Found));
    for (unsigned i = 0; i + 1 < invocation->count; i++) {
        Found found = {invocation->args[i], 0};
        unpack(&copy, &found, NULL);
        g_array_append_val(packs, found);
    }
    g_array_sort(packs, compare_ages);
    for (unsigned i = 0; i < packs->len; i++)
        unpack(&copy, &g_array_index(packs, Found, i), top);
    output_end_progress();
    return copy_finish(&copy, error);
}

const Command command_unpack = {
    "unpack",
    "PACK... DEST",
    "Write out the files that packs hold, with no manager and no catalog",
    "Each goes below DEST under the path that it had when it was packed, and the "
    "latest pack wins. Files that have\n"
    "since been removed come back too.\n\n"
    "  atlasctl unpack /srv/a/atlasfs-objects/*/*.pack rescued",
    .arguments = {2, ANY_NUMBER},
    .run = run_unpack,
};
