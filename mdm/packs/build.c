#include "mdm/packs/build.h"

#include "base/error.h"
#include "base/fault.h"
#include "dcm/pack.h"
#include "mdm/catalog/pack_folders.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/policies.h"
#include "mdm/namespace/change.h"
#include "mdm/replication/drafts.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    /* A long transaction would hold up every client. */
    SWITCHES_PER_COMMIT = 2048,
    ATTEMPTS = 2
};

/* One pack. */
typedef struct {
    Repacking *work;
    const Packable *files;
    size_t count;
    Arena *arena;
    Sources sources;
    const Packable **asked; /* for each source */
    Drafts drafts;
    Atlas__PackRequest *request;
    const Atlas__PackReply *reply;
    const Source **kept; /* for each member of the reply */
    GPtrArray *refusals; /* of GError, for each of the files */

    size_t switched; /* members */
    uint64_t done;   /* of those in the transaction under way */
} Build;

/* Files with objects of their own are packed where most of their bytes are, if they may be. */
static void want_commonest_site(Store *store, Build *build)
{
    size_t count = 0;
    SiteChoice choice = {.ino = build->drafts.like, .size = MAX(build->sources.bytes, 1)};
    const uint32_t *sites = site_choice_list(build->work->manager, store, &choice, &count, build->arena);
    for (uint64_t i = 0, most = 0; i < count; i++) {
        uint64_t bytes = 0;
        for (size_t at = 0; at < build->sources.count; at++)
            if (objects_replica_on(build->sources.all[at].object, sites[i]))
                bytes += build->sources.all[at].attr.size + 1;
        build->drafts.wanted[0] = bytes > most ? sites[i] : build->drafts.wanted[0];
        most = MAX(most, bytes);
    }
}

/* What has not been packed before goes only where the policy allows, whatever lies elsewhere. */
static void want_only_allowed(Store *store, Build *build)
{
    const Source *source = build->sources.all;
    while (source != build->sources.all + build->sources.count && source->object->pack)
        source++;
    if (source == build->sources.all + build->sources.count)
        return;
    Policy policy = policies_of_file(store, source->attr.ino, build->arena);
    size_t count = 0;
    const uint32_t *allowed = policies_sites(store, &policy, &count, build->arena);
    for (uint32_t *site = build->drafts.wanted; count && site < build->drafts.wanted + POLICY_MAX_REPLICAS;
         site++)
        *site = ids_contain(allowed, count, *site) ? *site : 0;
    build->drafts.like = source->attr.ino;
}

static bool describe(Store *store, void *context, GError **error)
{
    (void)error;
    Build *build = context;
    Sources *sources = &build->sources;
    g_auto(Folders) folders = folders_new(store, build->arena);
    g_auto(PackIndexer) indexer = pack_indexer_new(build->arena);
    ObjectInfo like = {0};
    if (objects_load(store, build->files->note, &like, build->arena))
        drafts_want_like(&build->drafts, &like);
    sources->near = build->drafts.wanted[0];
    for (size_t i = 0; i < build->count; i++) {
        const Packable *file = &build->files[i];
        if (!sources_add(sources, store, file->id, file->size, (GError **)&build->refusals->pdata[i]))
            continue;
        const Source *source = &sources->all[sources->count - 1];
        Naming naming = folders_name(&folders, file->id);
        Atlas__PackMember *member =
            pack_indexer_add(&indexer, naming.folder, naming.name, &source->attr, file->group);
        member->version_of = naming.version_of;
        member->replaced_ns = naming.replaced_ns;
        build->asked[sources->count - 1] = file;
        MESSAGE_APPEND(build->arena, build->request, sources, source->place);
    }
    build->request->index = indexer.index;
    build->request->ingredients = sources->ingredients;
    build->request->n_ingredients = sources->ingredient_count;
    build->drafts.like = like.id ? like.id : build->files->id;
    build->drafts.bytes = sources->bytes;
    build->drafts.copies = sources->copies;
    (like.id ? want_only_allowed : want_commonest_site)(store, build);
    return true;
}

static bool write_first(Build *build, Draft *draft, GError **error)
{
    build->request->path = drafts_path(&build->drafts, draft, 0);
    const Atlas__PackReply *reply = sites_call(build->work->manager->sites, draft->site, "Pack",
                                               build->request, RPC_NO_TIMEOUT, build->arena, error);
    if (!reply || (reply->sealed && !pack_check_index(reply->index, reply->sealed->size, error)))
        return false;
    build->reply = reply;
    draft->outcomes = reply->sealed ? &reply->sealed : NULL;
    return true;
}

static bool write_copy(Build *build, Draft *draft, GError **error)
{
    Arena *arena = build->arena;
    Sites *sites = build->work->manager->sites;
    const Draft *first = build->drafts.made;
    Atlas__ExtractRequest *request = MESSAGE_NEW(arena, extract_request);
    Atlas__Ingredient *whole = MESSAGE_NEW(arena, ingredient);
    Atlas__StoredObject *copy = MESSAGE_NEW(arena, stored_object);
    whole->part =
        sites_part(sites, &(ObjectInfo){0}, build->reply->sealed->size,
                   &(ReplicaInfo){.site = first->site, .path = drafts_path(&build->drafts, first, 0)}, arena);
    whole->checksum = build->reply->sealed->checksum;
    copy->path = drafts_path(&build->drafts, draft, 0);
    MESSAGE_APPEND(arena, request, ingredients, whole);
    MESSAGE_APPEND(arena, request, objects, copy);
    const Atlas__SealReply *reply =
        sites_call(sites, draft->site, "Extract", request, RPC_NO_TIMEOUT, arena, error);
    if (!reply || (reply->n_objects != 1 && !fail(error, EIO, "the site's answer is malformed")))
        return false;
    draft->outcomes = reply->objects;
    return !reply->objects[0]->code || fail(error, reply->objects[0]->code, "%s", reply->objects[0]->message);
}

static bool write_pack(Drafts *drafts, Draft *draft, GError **error)
{
    return (drafts->made_count ? write_copy : write_first)(drafts->context, draft, error);
}

/* Pairs the members that were written with their sources, and deals with the sources that were left out. */
static bool sort_out(Build *build, GError **error)
{
    const Atlas__PackReply *reply = build->reply;
    const Atlas__PackFailure **failures = (const Atlas__PackFailure **)arena_alloc(
        build->arena, (build->sources.ingredient_count + 1) * sizeof(void *));
    for (size_t i = 0; i < reply->n_failures; i++)
        failures[MIN(reply->failures[i]->place, build->sources.ingredient_count)] = reply->failures[i];
    g_autoptr(GPtrArray) doubted = g_ptr_array_new();
    size_t written = reply->sealed ? reply->index->n_members : 0;
    size_t kept = 0;
    for (size_t i = 0; i < build->sources.count; i++) {
        const Source *source = &build->sources.all[i];
        const Atlas__PackFailure *failure = failures[source->place];
        if (failure) {
            error_set((GError **)&build->refusals->pdata[build->asked[i] - build->files], failure->code, "%s",
                      failure->message);
            g_ptr_array_add(doubted, (void *)source);
        } else if (kept < written && reply->index->members[kept]->ino == source->attr.ino &&
                   reply->index->members[kept]->size == source->attr.size) {
            build->kept[kept++] = source;
        }
    }
    sources_doubt(build->work->manager, doubted);
    return kept == written || fail(error, EIO, "the site's answer is malformed");
}

/* A process that has a file's own object open must see what is next written to the file, so that stays. */
static bool switch_file(Store *store, const Build *build, size_t place)
{
    const Source *source = build->kept[place];
    Attr attr = {0};
    if (!source_is_current(store, source, &attr) ||
        (!source->object->pack && store_number(store, "SELECT 1 FROM hold WHERE ino = ?1", INT(attr.ino))))
        return false;
    attr.location.object = packs_origin(store, &attr);
    attr.location.generation += build->work->accepts;
    objects_detach(store, attr.ino);
    packs_put(store, build->drafts.first, build->reply->index->members[place], &attr.location);
    packs_share_with_versions(store, attr.ino);
    return true;
}

static bool switch_some(Change *change, void *context, GError **error)
{
    Build *build = context;
    Store *store = change->store;
    const Atlas__PackReply *reply = build->reply;
    size_t end = MIN(build->switched + SWITCHES_PER_COMMIT, reply->index->n_members);
    change->packs = true;
    /* First, since clients send their holds when their leases are recalled. */
    for (size_t i = build->switched; i < end; i++)
        inode_covers(store, &build->kept[i]->attr, change->claim.writes);
    if (!change_claim(change, true))
        return fail_code(error, EINPROGRESS);
    NewPack pack = {build->drafts.first, reply->sealed->size,   reply->sealed->checksum,
                    reply->index,        reply->index->made_ns, build->work->cell};
    if (!build->switched && (!packs_add(store, &pack) || !drafts_adopt(&build->drafts, store, 0, NULL)))
        return fail(error, EIO, "a site has been removed");
    build->done = 0;
    for (size_t i = build->switched; i < end; i++)
        build->done += switch_file(store, build, i);
    g_array_append_val(change->touched, pack.id);
    change->durable = end == reply->index->n_members;
    return fault_pass("pack.switching", error);
}

static bool finish(Store *store, void *context, GError **error)
{
    (void)error;
    folders_finish_pack(store, ((const Build *)context)->drafts.first);
    return true;
}

static bool switch_all(Build *build, GError **error)
{
    Manager *manager = build->work->manager;
    size_t count = build->reply->sealed ? build->reply->index->n_members : 0;
    bool ok = true;
    for (; build->switched < count; build->switched += SWITCHES_PER_COMMIT) {
        g_autoptr(Arena) arena = arena_new();
        if (!(ok = change_perform(manager, switch_some, build, arena, error)))
            break;
        build->work->done += build->done;
        build->work->put_off += MIN(SWITCHES_PER_COMMIT, count - build->switched) - build->done;
    }
    ok = ok && (!count || fault_pass("pack.switched", error));
    return (!build->switched || catalog_write(manager->catalog, finish, build, LAZILY, ok ? error : NULL)) &&
           ok;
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
    Build build = {.work = work,
                   .files = files,
                   .count = count,
                   .arena = arena,
                   .sources = {.work = work, .arena = arena, .attempt = attempt},
                   .asked = (const Packable **)arena_alloc(arena, count * sizeof(void *)),
                   .drafts = {work->manager, arena, 1, .pack = true, .only_wanted = work->stays,
                              .make = write_pack, .context = &build},
                   .request = MESSAGE_NEW(arena, pack_request),
                   .kept = (const Source **)arena_alloc(arena, count * sizeof(void *)),
                   .refusals = refusals};
    g_autoptr(GError) error = NULL;
    if (catalog_read(work->manager->catalog, describe, &build, &error))
        sources_seal_after_crash(&build.sources);
    if (error || (build.sources.count && (!drafts_make(&build.drafts, &error) || !sort_out(&build, &error) ||
                                          !switch_all(&build, &error)))) {
        error_prefix(&error, "pack it and %zu more", count - 1);
        repacking_fail(work, files->id, error);
    }
    drafts_end(&build.drafts);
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
