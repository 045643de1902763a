#include "mdm/packs/extract.h"

#include "base/error.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/namespace/versions.h"
#include "mdm/packs/targets.h"
#include "mdm/sites/sites.h"
#include "placement/packs.h"

enum {
    FILES_AT_ONCE = 1024,
    ATTEMPTS = 2
};

/* Files of one pack, or one file that is about to be written. */
typedef struct {
    Rewrite rewrite; /* makes one new object for each source */
    Repacking *work;
    const uint64_t *inos;
    size_t count, taken;
    bool for_writing, fresh;
    Sources sources;
    Atlas__Label **labels; /* for each source */
    Targets targets;
    GError *refusal;       /* of the last that was taken */
    GPtrArray *unreadable; /* of Source */
} Extraction;

/* A copy that is for a version needs no name in a recovery. */
static Atlas__Label *label_for(Store *store, const Source *source, Arena *arena)
{
    ObjectInfo object = {.ino = source->file.ino,
                         .generation = source->file.location.generation,
                         .changed_ns = clock_wall_ns(),
                         .chunk = !source->object->pack};
    return replica_checks_label(store, &object, 0, arena);
}

static bool plan(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    Extraction *job = context;
    const Rewrite *rewrite = &job->rewrite;
    Targets *targets = &job->targets;
    for (; job->taken < job->count && rewrite->source_count < FILES_AT_ONCE && !job->refusal; job->taken++) {
        Attr attr = {0};
        if (!inode_load(store, job->inos[job->taken], &attr, NULL) ||
            (!attr.location.pack_start &&
             !(job->fresh && versions_are_due(job->work->manager, store, &attr))))
            continue;
        if (rewrite->source_count && (attr.location.object != rewrite->sources->object->id ||
                                      targets->bytes + attr.size > PACK_MAX_BYTES))
            break;
        if (!sources_add(&job->sources, store, attr.ino, PACK_FILE_LIMIT_BYTES, &job->refusal))
            continue;
        size_t index = targets->object_count++;
        job->labels[index] = label_for(store, &rewrite->sources[index], rewrite->arena);
        targets->bytes += attr.size;
    }
    if (rewrite->source_count) {
        targets_want_like(targets, rewrite->sources->object);
        targets->like = rewrite->sources->file.ino;
        /* Writing would make the others stale. */
        targets->copies = job->for_writing && rewrite->sources->object->pack ? 1 : job->sources.copies;
    }
    return true;
}

static bool write_objects(void *context, Target *target, GError **error)
{
    const Extraction *job = context;
    Arena *arena = job->rewrite.arena;
    size_t count = job->rewrite.source_count;
    Atlas__ExtractRequest *request = MESSAGE_NEW(arena, extract_request);
    for (size_t i = 0; i < count; i++) {
        Atlas__StoredObject *object = MESSAGE_NEW(arena, stored_object);
        object->path = target->replicas[i].path;
        object->label = job->labels[i];
        object->label->object = target->replicas[i].row.id.object;
        object->label->tag = target->replicas[i].row.id.tag;
        MESSAGE_APPEND(arena, request, objects, object);
        MESSAGE_APPEND(arena, request, ingredients, job->sources.ingredients[job->sources.places[i]]);
    }
    const Atlas__SealReply *reply =
        sites_call(job->work->manager->sites, target->site, "Extract", request, RPC_NO_TIMEOUT, arena, error);
    if (!reply || (reply->n_objects != count && !fail(error, EIO, "the site's answer is malformed")))
        return false;
    target->outcomes = reply->objects;
    /* Of a file that is being written, two sites may have read different bytes. */
    for (size_t i = 0; job->targets.written_count && i < count; i++)
        if (!reply->objects[i]->code &&
            !bytes_equal(reply->objects[i]->checksum, job->targets.written->outcomes[i]->checksum))
            *reply->objects[i] = (Atlas__Sealed){reply->objects[i]->base, .code = ETXTBSY,
                                                 .message = (char *)"it is being written"};
    return true;
}

/* That a file could not be copied means nothing if it has changed meanwhile. */
static bool find_unreadable(const Extraction *job, GError **error)
{
    Store *store = catalog_begin_read(job->work->manager->catalog);
    for (size_t i = 0; i < job->rewrite.source_count; i++) {
        Source *source = &job->rewrite.sources[i];
        if (!source->ready && rewrite_file_unchanged(store, source, &(Attr){0}))
            g_ptr_array_add(job->unreadable, source);
    }
    return catalog_end_read(job->work->manager->catalog, store, error);
}

static bool fill(void *context, GError **error)
{
    Extraction *job = context;
    if (!targets_fill(&job->targets, error))
        return false;
    bool all_ready = true;
    for (size_t i = 0; i < job->rewrite.source_count; i++) {
        job->rewrite.sources[i].ready = !targets_failure(&job->targets, i);
        all_ready &= job->rewrite.sources[i].ready;
    }
    return all_ready || find_unreadable(job, error);
}

/* A packed file gets the new object. A file with an object of its own keeps that, and a version gets it. */
static bool switch_file(Change *change, void *context, size_t index, Attr *file, GError **error)
{
    const Extraction *job = context;
    Source *source = &job->rewrite.sources[index];
    bool version_due = job->fresh && versions_are_due(change->manager, change->store, file);
    source->changed = !source->object->pack && !version_due;
    if (source->changed)
        return true;
    if (!source->object->pack) {
        *file = source->file;
        file->ino = versions_add(change, file, true);
    } else if (version_due) {
        versions_set_aside(change, file, true);
    } else {
        objects_detach(change->store, file->ino);
    }
    file->location =
        (Location){.object = job->targets.first_object + index, .generation = job->labels[index]->generation};
    objects_attach(change->store, file);
    objects_set_sealed(change->store, file->location.object, job->targets.written->outcomes[index]->checksum,
                       0);
    change_touch(change, file);
    return targets_activate(&job->targets, change->store, index, error);
}

static const RewriteOps extract_ops = {
    .plan = plan,
    .fill = fill,
    .switch_source = switch_file,
    .rule = SOURCE_FILE_IN_PLACE,
    .faults = {.recording = "pack.recording", .filled = "pack.made", .switching = "extract.switching"},
};

/* Returns how many it took from `inos`. Those that cannot be read go in `again`, unless that is NULL. */
static size_t extract_some(Extraction job, unsigned attempt, GArray *again)
{
    Repacking *work = job.work;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GPtrArray) unreadable = job.unreadable = g_ptr_array_new();
    job.rewrite = (Rewrite){work->manager, arena, &extract_ops, .context = &job};
    job.sources = (Sources){work, &job.rewrite, .attempt = attempt};
    job.targets = (Targets){&job.rewrite, .write = write_objects};
    job.labels = (Atlas__Label **)arena_alloc(arena, MIN(job.count, FILES_AT_ONCE) * sizeof(void *));
    g_autoptr(GError) error = NULL;
    if (!rewrite_run(&job.rewrite, &error))
        repacking_fail(work, *job.inos, error);
    for (size_t i = 0; i < job.rewrite.source_count; i++)
        work->done += job.rewrite.sources[i].switched;
    if (job.refusal)
        repacking_fail(work, job.inos[job.taken - 1], job.refusal);
    g_clear_error(&job.refusal);
    sources_doubt(work->manager, unreadable);
    for (unsigned i = 0; !error && i < unreadable->len; i++) {
        const Source *source = unreadable->pdata[i];
        const Atlas__Sealed *failure = targets_failure(&job.targets, (size_t)(source - job.rewrite.sources));
        if (again)
            g_array_append_vals(again, &source->file.ino, 1);
        else
            repacking_fail(work, source->file.ino, &(GError){ATLAS_ERROR, EIO, failure->message});
    }
    sources_clear(&job.sources);
    return MAX(job.taken, 1);
}

static void extract_all(Extraction job, GArray *inos)
{
    g_autoptr(GArray) left = g_array_ref(inos);
    for (unsigned attempt = 0; left->len; attempt++) {
        GArray *again = numbers_new();
        for (size_t first = 0; first < left->len;) {
            job.inos = &g_array_index(left, uint64_t, first);
            job.count = left->len - first;
            first += extract_some(job, attempt, attempt + 1 < ATTEMPTS ? again : NULL);
        }
        g_array_unref(left);
        left = again;
    }
}

void extract_files(Repacking *work, GArray *inos)
{
    extract_all((Extraction){.work = work}, inos);
}

static bool extract_one(Manager *manager, uint64_t ino, Extraction job, GError **error)
{
    g_auto(Repacking) work = {.manager = manager, .salvages = true};
    g_autoptr(GArray) inos = g_array_append_val(numbers_new(), ino);
    job.work = &work;
    extract_all(job, inos);
    return !work.trouble || error_move(error, &work.trouble);
}

bool extract_file(Manager *manager, uint64_t ino, GError **error)
{
    return extract_one(manager, ino, (Extraction){0}, error);
}

bool extract_for_writing(Manager *manager, uint64_t ino, bool fresh, GError **error)
{
    return extract_one(manager, ino, (Extraction){.for_writing = true, .fresh = fresh}, error);
}
