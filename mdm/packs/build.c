#include "mdm/packs/build.h"

#include "base/error.h"
#include "dcm/pack.h"
#include "mdm/catalog/pack_folders.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/policies.h"
#include "mdm/packs/targets.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    /* A long transaction would hold up every client. */
    SWITCHES_PER_COMMIT = 2048,
    ATTEMPTS = 2
};

/* One pack. */
typedef struct {
    Rewrite rewrite;
    Repacking *work;
    const Packable *files;
    size_t count;
    GPtrArray *refusals; /* of GError, for each of the files */
    Sources sources;
    Targets targets;
    Atlas__PackRequest *request;
    const Atlas__PackReply *reply;
    /* For each source: its place among the files, and its member of the pack if it has been written. */
    size_t *asked;
    const Atlas__PackMember **members;
} Build;

/* Files with objects of their own are packed where most of their bytes are, if they may be. */
static void want_commonest_site(Store *store, Build *build)
{
    size_t count = 0;
    SiteChoice choice = {.ino = build->targets.like, .size = MAX(build->sources.bytes, 1)};
    const uint32_t *sites =
        site_choice_list(build->work->manager, store, &choice, &count, build->rewrite.arena);
    for (uint64_t i = 0, most = 0; i < count; i++) {
        uint64_t bytes = 0;
        for (size_t at = 0; at < build->rewrite.source_count; at++)
            if (objects_replica_on(build->rewrite.sources[at].object, sites[i]))
                bytes += build->rewrite.sources[at].file.size + 1;
        build->targets.wanted[0] = bytes > most ? sites[i] : build->targets.wanted[0];
        most = MAX(most, bytes);
    }
}

/* What has not been packed before goes only where the policy allows, whatever lies elsewhere. */
static void want_only_allowed(Store *store, Build *build)
{
    const Source *source = build->rewrite.sources;
    while (source != build->rewrite.sources + build->rewrite.source_count && source->object->pack)
        source++;
    if (source == build->rewrite.sources + build->rewrite.source_count)
        return;
    Policy policy = policies_of_file(store, source->file.ino, build->rewrite.arena);
    size_t count = 0;
    const uint32_t *allowed = policies_sites(store, &policy, &count, build->rewrite.arena);
    for (uint32_t *site = build->targets.wanted; count && site < build->targets.wanted + POLICY_MAX_REPLICAS;
         site++)
        *site = ids_contain(allowed, count, *site) ? *site : 0;
    build->targets.like = source->file.ino;
}

static bool plan(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    Build *build = context;
    Sources *sources = &build->sources;
    g_auto(Folders) folders = folders_new(store, build->rewrite.arena);
    g_auto(PackIndexer) indexer = pack_indexer_new(build->rewrite.arena);
    ObjectInfo like = {0};
    if (objects_load(store, build->files->note, &like, build->rewrite.arena))
        targets_want_like(&build->targets, &like);
    sources->near = build->targets.wanted[0];
    for (size_t i = 0; i < build->count; i++) {
        const Packable *file = &build->files[i];
        if (!sources_add(sources, store, file->id, file->size, (GError **)&build->refusals->pdata[i]))
            continue;
        size_t last = build->rewrite.source_count - 1;
        const Source *source = &build->rewrite.sources[last];
        Naming naming = folders_name(&folders, file->id);
        Atlas__PackMember *member =
            pack_indexer_add(&indexer, naming.folder, naming.name, &source->file, file->group);
        member->version_of = naming.version_of;
        member->replaced_ns = naming.replaced_ns;
        build->asked[last] = i;
        MESSAGE_APPEND(build->rewrite.arena, build->request, sources, sources->places[last]);
    }
    build->request->index = indexer.index;
    build->request->ingredients = sources->ingredients;
    build->request->n_ingredients = sources->ingredient_count;
    build->targets.like = like.id ? like.id : build->files->id;
    build->targets.bytes = sources->bytes;
    build->targets.copies = sources->copies;
    (like.id ? want_only_allowed : want_commonest_site)(store, build);
    return true;
}

static bool write_first(Build *build, Target *target, GError **error)
{
    build->request->path = target->replicas->path;
    const Atlas__PackReply *reply = sites_call(build->work->manager->sites, target->site, "Pack",
                                               build->request, RPC_NO_TIMEOUT, build->rewrite.arena, error);
    if (!reply || (reply->sealed && !pack_check_index(reply->index, reply->sealed->size, error)))
        return false;
    build->reply = reply;
    target->outcomes = reply->sealed ? &reply->sealed : NULL;
    return true;
}

static bool write_copy(Build *build, Target *target, GError **error)
{
    Arena *arena = build->rewrite.arena;
    Sites *sites = build->work->manager->sites;
    const Target *first = build->targets.written;
    Atlas__ExtractRequest *request = MESSAGE_NEW(arena, extract_request);
    Atlas__Ingredient *whole = MESSAGE_NEW(arena, ingredient);
    Atlas__StoredObject *copy = MESSAGE_NEW(arena, stored_object);
    whole->part = sites_part(sites, &(ObjectInfo){0}, build->reply->sealed->size,
                             &(ReplicaInfo){.site = first->site, .path = first->replicas->path}, arena);
    whole->checksum = build->reply->sealed->checksum;
    copy->path = target->replicas->path;
    MESSAGE_APPEND(arena, request, ingredients, whole);
    MESSAGE_APPEND(arena, request, objects, copy);
    const Atlas__SealReply *reply =
        sites_call(sites, target->site, "Extract", request, RPC_NO_TIMEOUT, arena, error);
    if (!reply || (reply->n_objects != 1 && !fail(error, EIO, "the site's answer is malformed")))
        return false;
    target->outcomes = reply->objects;
    return !reply->objects[0]->code || fail(error, reply->objects[0]->code, "%s", reply->objects[0]->message);
}

static bool write_pack(void *context, Target *target, GError **error)
{
    Build *build = context;
    return (build->targets.written_count ? write_copy : write_first)(build, target, error);
}

/* Pairs the members that were written with their sources, and deals with the sources that were left out. */
static bool match_members(Build *build, GError **error)
{
    const Atlas__PackReply *reply = build->reply;
    const Atlas__PackFailure **failures = (const Atlas__PackFailure **)arena_alloc(
        build->rewrite.arena, (build->sources.ingredient_count + 1) * sizeof(void *));
    for (size_t i = 0; i < reply->n_failures; i++)
        failures[MIN(reply->failures[i]->place, build->sources.ingredient_count)] = reply->failures[i];
    g_autoptr(GPtrArray) doubted = g_ptr_array_new();
    size_t written = reply->sealed ? reply->index->n_members : 0;
    size_t matched = 0;
    for (size_t i = 0; i < build->rewrite.source_count; i++) {
        Source *source = &build->rewrite.sources[i];
        const Atlas__PackFailure *failure = failures[build->sources.places[i]];
        if (failure) {
            error_set((GError **)&build->refusals->pdata[build->asked[i]], failure->code, "%s",
                      failure->message);
            g_ptr_array_add(doubted, source);
        } else if (matched < written && reply->index->members[matched]->ino == source->file.ino &&
                   reply->index->members[matched]->size == source->file.size) {
            build->members[i] = reply->index->members[matched++];
            source->ready = true;
        }
    }
    sources_doubt(build->work->manager, doubted);
    return matched == written || fail(error, EIO, "the site's answer is malformed");
}

static bool fill(void *context, GError **error)
{
    Build *build = context;
    sources_seal_after_crash(&build->sources);
    return targets_fill(&build->targets, error) && match_members(build, error);
}

static bool begin_switch(Change *change, void *context, size_t first, size_t end, GError **error)
{
    const Build *build = context;
    Store *store = change->store;
    const Atlas__PackReply *reply = build->reply;
    change->by_packer = true;
    /* Leases are recalled before the sources are checked, since clients then send the holds that they have.
     */
    for (const Source *source = build->rewrite.sources + first; source < build->rewrite.sources + end;
         source++)
        if (source->ready)
            inode_covers(store, &source->file, change->claim.writes);
    if (!change_claim(change, true))
        return fail_code(error, EINPROGRESS);
    NewPack pack = {build->targets.first_object, reply->sealed->size, reply->sealed->checksum, reply->index,
                    reply->index->made_ns,       build->work->cell};
    g_array_append_val(change->to_replicate, pack.id);
    if (build->rewrite.commits)
        return true;
    return (packs_add(store, &pack) || fail(error, EIO, "the pack's number is in use")) &&
           targets_activate(&build->targets, store, 0, error);
}

static bool switch_file(Change *change, void *context, size_t index, Attr *file, GError **error G_GNUC_UNUSED)
{
    const Build *build = context;
    Store *store = change->store;
    file->location.object = packs_origin(store, file);
    file->location.generation += build->work->accepts;
    objects_detach(store, file->ino);
    packs_put(store, build->targets.first_object, build->members[index], &file->location);
    packs_share_with_versions(store, file->ino);
    return true;
}

static const RewriteOps build_ops = {
    .plan = plan,
    .fill = fill,
    .begin_switch = begin_switch,
    .switch_source = switch_file,
    .rule = SOURCE_FILE_UNUSED,
    .sources_per_commit = SWITCHES_PER_COMMIT,
    .faults = {"pack.recording", "pack.made", "pack.switching", .switched = "pack.switched"},
};

static bool finish(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    folders_finish_pack(store, ((const Build *)context)->targets.first_object);
    return true;
}

static void free_refusal(void *error)
{
    g_clear_error((GError **)&error);
}

/* Those that cannot be read go in `again`, unless that is NULL. */
static void build_one(Repacking *work, const Packable *files, size_t count, unsigned attempt, GArray *again)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GPtrArray) refusals = g_ptr_array_new_with_free_func(free_refusal);
    g_ptr_array_set_size(refusals, (int)count);
    Build build = {
        .rewrite = {work->manager, arena, &build_ops, .context = &build},
        .work = work,
        .files = files,
        .count = count,
        .refusals = refusals,
        .sources = {work, &build.rewrite, .attempt = attempt},
        .targets = {&build.rewrite, write_pack, .pack = true, .object_count = 1, .only_wanted = work->stays},
        .request = MESSAGE_NEW(arena, pack_request),
        .asked = arena_alloc(arena, count * sizeof(size_t)),
        .members = (const Atlas__PackMember **)arena_alloc(arena, count * sizeof(void *))};
    g_autoptr(GError) error = NULL;
    bool ok = rewrite_run(&build.rewrite, &error);
    /* A pack that has any of its files is finished, even if the rest could not be switched. */
    if (build.rewrite.commits)
        catalog_write(work->manager->catalog, finish, &build, LAZILY, ok ? &error : NULL);
    if (error) {
        error_prefix(&error, "pack it and %zu more", count - 1);
        repacking_fail(work, files->id, error);
    }
    for (size_t i = 0; i < build.rewrite.source_count; i++) {
        work->done += build.rewrite.sources[i].switched;
        work->put_off += build.rewrite.sources[i].changed;
    }
    sources_clear(&build.sources);
    for (size_t i = 0; !error && i < count; i++)
        if (refusals->pdata[i] && again)
            g_array_append_vals(again, &files[i], 1);
        else if (refusals->pdata[i])
            repacking_fail(work, files[i].id, refusals->pdata[i]);
}

void build_packs(Repacking *work, GArray *files)
{
    packables_sort(files);
    g_autoptr(GArray) left = g_array_ref(files);
    unsigned attempts = work->salvages ? POLICY_MAX_REPLICAS : ATTEMPTS;
    for (unsigned attempt = 0; left->len; attempt++) {
        GArray *again = g_array_new(FALSE, FALSE, sizeof(Packable));
        for (size_t first = 0, count = 0; first < left->len; first += count) {
            count = packables_take(left, first);
            build_one(work, &g_array_index(left, Packable, first), count, attempt,
                      attempt + 1 < attempts ? again : NULL);
        }
        g_array_unref(left);
        left = again;
    }
}
