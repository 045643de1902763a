#include "mdm/packs/extract.h"

#include "base/error.h"
#include "base/fault.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/namespace/versions.h"
#include "mdm/replication/drafts.h"
#include "mdm/sites/sites.h"
#include "placement/packs.h"

enum {
    FILES_AT_ONCE = 1024,
    ATTEMPTS = 2
};

/* Files of one pack, or one file that is about to be written. */
typedef struct {
    Repacking *work;
    const uint64_t *inos;
    size_t count, taken;
    bool for_writing, fresh;
    Arena *arena;
    Sources sources;
    Atlas__Label **labels; /* for each source */
    Drafts drafts;
    GError *refusal; /* of the last that was taken */
    uint64_t done;
    GPtrArray *failed; /* of Source */
} Extraction;

/* A copy that is for a version needs no name in a recovery. */
static Atlas__Label *label_for(Store *store, const Source *source, Arena *arena)
{
    ObjectInfo object = {.ino = source->attr.ino,
                         .generation = source->attr.location.generation,
                         .changed_ns = clock_wall_ns(),
                         .chunk = !source->object->pack};
    return replica_checks_label(store, &object, 0, arena);
}

static bool describe(Store *store, void *context, GError **error)
{
    (void)error;
    Extraction *job = context;
    Sources *sources = &job->sources;
    uint64_t bytes = 0;
    for (; job->taken < job->count && sources->count < FILES_AT_ONCE && !job->refusal; job->taken++) {
        Attr attr = {0};
        if (!inode_load(store, job->inos[job->taken], &attr, NULL) ||
            (!attr.location.pack_start &&
             !(job->fresh && versions_are_due(job->work->manager, store, &attr))))
            continue;
        if (sources->count &&
            (attr.location.object != sources->all->object->id || bytes + attr.size > PACK_MAX_BYTES))
            break;
        if (!sources_add(sources, store, attr.ino, PACK_FILE_LIMIT_BYTES, &job->refusal))
            continue;
        job->labels[sources->count - 1] = label_for(store, &sources->all[sources->count - 1], job->arena);
        bytes += attr.size;
    }
    job->drafts.count = sources->count;
    job->drafts.bytes = bytes;
    if (sources->count) {
        drafts_want_like(&job->drafts, sources->all->object);
        job->drafts.like = sources->all->attr.ino;
        /* Writing would make the others stale. */
        job->drafts.copies = job->for_writing && sources->all->object->pack ? 1 : sources->copies;
    }
    return true;
}

static bool write_objects(Drafts *drafts, Draft *draft, GError **error)
{
    const Extraction *job = drafts->context;
    Atlas__ExtractRequest *request = MESSAGE_NEW(job->arena, extract_request);
    for (size_t i = 0; i < drafts->count; i++) {
        Atlas__StoredObject *object = MESSAGE_NEW(job->arena, stored_object);
        object->path = drafts_path(drafts, draft, i);
        object->label = job->labels[i];
        object->label->object = drafts->first + i;
        object->label->tag = draft->tag;
        MESSAGE_APPEND(job->arena, request, objects, object);
        MESSAGE_APPEND(job->arena, request, ingredients, job->sources.all[i].ingredient);
    }
    const Atlas__SealReply *reply = sites_call(drafts->manager->sites, draft->site, "Extract", request,
                                               RPC_NO_TIMEOUT, job->arena, error);
    if (!reply || (reply->n_objects != drafts->count && !fail(error, EIO, "the site's answer is malformed")))
        return false;
    draft->outcomes = reply->objects;
    /* Of a file that is being written, two sites may have read different bytes. */
    for (size_t i = 0; drafts->made_count && i < drafts->count; i++)
        if (!reply->objects[i]->code &&
            !bytes_equal(reply->objects[i]->checksum, drafts->made->outcomes[i]->checksum))
            *reply->objects[i] = (Atlas__Sealed){reply->objects[i]->base, .code = ETXTBSY,
                                                 .message = (char *)"it is being written"};
    return true;
}

static bool attach(Change *change, const Extraction *job, size_t index, Attr *attr, GError **error)
{
    attr->location =
        (Location){.object = job->drafts.first + index, .generation = job->labels[index]->generation};
    objects_attach(change->store, attr);
    store_run(change->store, "UPDATE object SET checksum = ?2 WHERE id = ?1", INT(attr->location.object),
              BLOB(job->drafts.made->outcomes[index]->checksum));
    change_touch(change, attr);
    return drafts_adopt(&job->drafts, change->store, index, error);
}

static bool switch_file(Change *change, Extraction *job, size_t index, GError **error)
{
    const Source *source = &job->sources.all[index];
    Attr attr = {0};
    bool current = source_is_current(change->store, source, &attr);
    if (drafts_failure(&job->drafts, index)) {
        if (current)
            g_ptr_array_add(job->failed, (void *)source);
        return true;
    }
    bool due = job->fresh && attr.ino && versions_are_due(change->manager, change->store, &attr);
    if (source->object->pack ? !location_same_bytes(&attr.location, &source->attr.location)
                             : !due || attr.location.object != source->object->id)
        return true;
    job->done++;
    if (!source->object->pack) {
        attr = source->attr;
        attr.ino = versions_add(change, &attr, true);
    } else if (due) {
        versions_set_aside(change, &attr, true);
    } else {
        objects_detach(change->store, attr.ino);
    }
    return attach(change, job, index, &attr, error);
}

static bool switch_all(Change *change, void *context, GError **error)
{
    Extraction *job = context;
    job->done = 0;
    g_ptr_array_set_size(job->failed, 0);
    for (size_t i = 0; i < job->sources.count; i++)
        if (!switch_file(change, job, i, error))
            return false;
    change->durable = true;
    return fault_pass("extract.switching", error);
}

/* Returns how many it took from `inos`. Those that cannot be read go in `again`, unless that is NULL. */
static size_t extract_some(Extraction job, unsigned attempt, GArray *again)
{
    Repacking *work = job.work;
    g_autoptr(Arena) arena = job.arena = arena_new();
    g_autoptr(GPtrArray) failed = job.failed = g_ptr_array_new();
    job.sources = (Sources){.work = work, .arena = arena, .attempt = attempt};
    job.drafts = (Drafts){work->manager, arena, .make = write_objects, .context = &job};
    job.labels = (Atlas__Label **)arena_alloc(arena, MIN(job.count, FILES_AT_ONCE) * sizeof(void *));
    g_autoptr(GError) error = NULL;
    if (!catalog_read(work->manager->catalog, describe, &job, &error) ||
        (job.sources.count && (!drafts_make(&job.drafts, &error) ||
                               !change_perform(work->manager, switch_all, &job, arena, &error))))
        repacking_fail(work, *job.inos, error);
    drafts_end(&job.drafts);
    work->done += error ? 0 : job.done;
    if (job.refusal)
        repacking_fail(work, job.inos[job.taken - 1], job.refusal);
    g_clear_error(&job.refusal);
    sources_doubt(work->manager, failed);
    for (unsigned i = 0; !error && i < failed->len; i++) {
        const Source *source = failed->pdata[i];
        const Atlas__Sealed *failure = drafts_failure(&job.drafts, (size_t)(source - job.sources.all));
        if (again)
            g_array_append_vals(again, &source->attr.ino, 1);
        else
            repacking_fail(work, source->attr.ino, &(GError){ATLAS_ERROR, EIO, failure->message});
    }
    sources_clear(&job.sources);
    return MAX(job.taken, 1);
}

static void extract_all(Extraction job, GArray *inos)
{
    g_autoptr(GArray) left = g_array_ref(inos);
    for (unsigned attempt = 0; left->len; attempt++) {
        GArray *again = g_array_new(FALSE, FALSE, sizeof(uint64_t));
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
    g_autoptr(GArray) inos = g_array_append_val(g_array_new(FALSE, FALSE, sizeof(uint64_t)), ino);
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
