/* Listing a job's input, and cutting it into slices that each lie in one object. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/io.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/walk.h"

#include <xxhash.h>

#define LEAST_SLICE_BYTES MIB
#define MOST_SLICE_BYTES (256 * MIB)
/* The kernel tells a mount of a close after close(2) has returned. */
#define CLOSING_US SECOND_US
#define CLOSING_POLL_US (20 * MILLISECOND_US)

enum {
    /* Enough that a site's processors finish together, and that some are left to move. */
    SLICES_PER_SLOT = 8,
    MAX_FILES = 250000
};

typedef struct {
    Manager *manager;
    const Atlas__JobSpec *spec;
    ProtobufCBinaryData path;
    uint64_t ino;
    Arena *arena;
    GArray *files; /* of Slice, each a whole file */
    Cutting *cutting;
} Cutter;

bool slices_version(Store *store, uint64_t ino, uint64_t *version, GError **error)
{
    Attr attr = {0};
    if (!inode_load(store, ino, &attr, NULL))
        return fail(error, ESTALE, "it has been removed");
    const uint64_t facts[] = {attr.location.generation, attr.size, (uint64_t)attr.mtime_ns};
    *version = XXH3_64bits(facts, sizeof(facts)) | 1;
    return !holds_any(store, ino, true) || fail(error, ETXTBSY, "it is open for writing");
}

static bool list_file(Store *store, const Visit *visit, void *context, GError **error)
{
    const Cutter *cutter = context;
    Slice file = {
        .ino = visit->attr.ino, .size = visit->attr.size, .sites = visit->policy->values[POLICY_SITES]};
    if (visit->ignored && cutter->cutting->of_tree)
        return true;
    if (!slices_version(store, file.ino, &file.version, error))
        return fail_prefix(error, "%s", visit->path);
    file.path = arena_text(cutter->arena, visit->path);
    if (file.size)
        g_array_append_val(cutter->files, file);
    return cutter->files->len <= MAX_FILES ||
           fail(error, E2BIG, "a job may read at most %d files", MAX_FILES);
}

static bool list_files(Store *store, const Cutter *cutter, GError **error)
{
    Attr attr = {0};
    Attr dir = {0};
    if (!cutter->ino) {
        if (!inode_resolve(store, cutter->path, &attr, &dir, error))
            return false;
        cutter->cutting->of_tree = S_ISDIR(attr.mode);
        if (!S_ISDIR(attr.mode) && !S_ISREG(attr.mode))
            return fail(error, EINVAL, "%s is neither a file nor a directory", bytes_text(cutter->path));
        return walk_path(store,
                         &(Walk){.visit = list_file, .context = (void *)cutter, .arena = cutter->arena},
                         cutter->path, error);
    }
    Policy policy = policies_at(store, cutter->path, cutter->arena);
    Slice file = {cutter->ino, .path = arena_text(cutter->arena, bytes_text(cutter->path)),
                  .sites = policy.values[POLICY_SITES], .state = SLICE_WAITING};
    if (!inode_load(store, file.ino, &attr, error))
        return false;
    file.size = attr.size;
    if (file.size)
        g_array_append_val(cutter->files, file);
    return true;
}

static void cut_range(const Cutter *cutter, Slice slice, uint64_t start, uint64_t end, uint64_t slice_bytes)
{
    uint64_t count = (end - start - 1) / slice_bytes + 1;
    uint64_t step = (end - start - 1) / count + 1;
    for (slice.start = start; slice.start < end; slice.start = slice.end) {
        slice.end = MIN(slice.start + step, end);
        /* A client cuts a file between lines if it can, and the byte before may not have arrived. */
        slice.exact = slice.start == start && (!start || cutter->ino);
        ARENA_APPEND(cutter->arena, cutter->cutting->slices, cutter->cutting->count, slice);
    }
}

static uint64_t slice_bytes_for(const Offers *offers, size_t beta, uint64_t total)
{
    uint64_t slots = 0;
    for (size_t i = 0; i < offers->count; i++)
        slots += offers->sites[i]->report->slots;
    if (beta && beta < offers->count)
        slots = slots * beta / offers->count;
    return CLAMP(total / MAX(slots * SLICES_PER_SLOT, 1), LEAST_SLICE_BYTES, MOST_SLICE_BYTES);
}

static bool cut_all(Store *store, void *context, GError **error)
{
    const Cutter *cutter = context;
    Cutting *cutting = cutter->cutting;
    g_autoptr(Arena) scratch = arena_new();
    *cutting = (Cutting){0};
    g_array_set_size(cutter->files, 0);
    if (!list_files(store, cutter, error))
        return false;
    for (unsigned i = 0; i < cutter->files->len; i++)
        cutting->bytes += g_array_index(cutter->files, Slice, i).size;
    Offers offers =
        offers_collect(cutter->manager, store, (Demand){"all", cutter->spec->app, false, false}, scratch);
    uint64_t slice_bytes = slice_bytes_for(&offers, cutter->spec->beta, cutting->bytes);
    slice_bytes = MAX(slice_bytes, cutting->bytes / MAX_FILES);
    for (unsigned i = 0; i < cutter->files->len; i++) {
        const Slice *file = &g_array_index(cutter->files, Slice, i);
        g_autoptr(GArray) starts = objects_boundaries(store, file->ino, offers.whole_files ? 0 : file->size);
        g_array_append_vals(starts, &file->size, 1);
        for (uint64_t at = 0, start = 0; at < starts->len; start = g_array_index(starts, uint64_t, at++))
            cut_range(cutter, *file, start, g_array_index(starts, uint64_t, at),
                      offers.whole_files ? UINT64_MAX : slice_bytes);
    }
    return offers.known || offers_check(&offers, 0, error);
}

bool slices_cut(Manager *manager, const Atlas__JobSpec *spec, uint64_t ino, Cutting *cutting, Arena *arena,
                GError **error)
{
    g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(Slice));
    if (spec->of_view && !ino)
        return true;
    Cutter cutter = {manager, spec, spec->path, ino, arena, files, cutting};
    for (int64_t deadline_us = clock_now_us() + CLOSING_US;; g_usleep(CLOSING_POLL_US)) {
        g_autoptr(GError) cause = NULL;
        if (!ino)
            leases_flush(manager->leases, true);
        if (catalog_read(manager->catalog, cut_all, &cutter, &cause))
            return true;
        if (!error_is(cause, ETXTBSY) || clock_now_us() > deadline_us)
            return error_move(error, &cause);
    }
}
