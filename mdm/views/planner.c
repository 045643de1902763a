#include "mdm/views/planner.h"

#include "base/error.h"
#include "geo/raster/facts.h"
#include "mdm/catalog/chunks.h"
#include "mdm/catalog/scenes.h"
#include "mdm/organize/parts.h"
#include "mdm/sites/sites.h"
#include "proto/segment.h"

#include <xxhash.h>

enum {
    MAX_RASTER_FILES = 2048
};

bool planner_may_read(const Attr *attr, void *context)
{
    const Atlas__ViewRequest *request = ((const Planner *)context)->request;
    return attr_permits(attr, S_ISDIR(attr->mode) ? S_IROTH | S_IXOTH : S_IROTH, request->uid, request->gids,
                        request->n_gids);
}

/* Higher for a site that is better to read from; 0 for none. */
static int merit_of(const Planner *planner, uint32_t site)
{
    const Manager *manager = planner->read.call->context;
    if (!site || !sites_serves(manager->sites, site))
        return site != 0;
    return ids_contain(planner->request->avoid, planner->request->n_avoid, site) ? 2 : 3;
}

static void add_chunk(const ChunkMatch *match, void *context)
{
    Planner *planner = context;
    Arena *arena = planner->arena;
    Atlas__ViewUnit *unit = planner->unit;
    if (!unit || unit->segment != match->segment) {
        unit = planner->unit = MESSAGE_NEW(arena, view_unit);
        *unit = (Atlas__ViewUnit){unit->base,     (uint32_t)planner->plan->n_files,
                                  match->segment, match->start,
                                  match->end,     .line = match->line};
        MESSAGE_APPEND(arena, planner->plan, units, unit);
    }
    if (!unit->n_chunks || planner->object != match->object)
        MESSAGE_APPEND(arena, unit, chunks, MESSAGE_NEW(arena, chunk_place));
    planner->object = match->object;
    Atlas__ChunkPlace *chunk = unit->chunks[unit->n_chunks - 1];
    chunk->size = match->size;
    chunk->box = planner->plan->n_shapes ? box_to_wire(match->box, arena) : NULL;
    /* A chunk that is out of reach gets no site, and its segment is scanned. */
    if (merit_of(planner, match->site) > MAX(merit_of(planner, chunk->site), 1)) {
        chunk->site = match->site;
        chunk->path = objects_path(match->path, match->object, match->tag, arena);
    }
}

/* Says where the file lies as written. Fails if it has no live replica. */
static bool locate(Store *store, const Planner *planner, const Attr *attr, Atlas__ViewFile *file,
                   GError **error)
{
    if (!attr->location.irregular && !attr->location.pack_start &&
        merit_of(planner, attr->location.site) == 3) {
        file->site = attr->location.site;
        file->source->path =
            objects_path(bytes_of(""), attr->location.object, attr->location.tag, planner->arena);
        return true;
    }
    ObjectInfo object = {0};
    objects_load(store, attr->location.object, &object, planner->arena);
    for (size_t i = 0; i < object.live_count; i++) {
        if (merit_of(planner, object.live[i].site) > merit_of(planner, file->site)) {
            file->site = object.live[i].site;
            file->source->path = object.live[i].path;
        }
    }
    return objects_check_live(&object, error) &&
           ((!object.bounded && !object.pack) ||
            parts_find(planner->read.call->context, store, attr->ino, file->source, planner->arena, error));
}

static uint32_t place_table(Planner *planner, ProtobufCBinaryData table)
{
    g_autoptr(GBytes) key = g_bytes_new_static(table.data, table.len);
    uint32_t place = GPOINTER_TO_UINT(g_hash_table_lookup(planner->tables, key));
    if (place)
        return place;
    MESSAGE_APPEND(planner->arena, planner->plan, tables, table);
    g_hash_table_insert(planner->tables, g_steal_pointer(&key), GUINT_TO_POINTER(planner->plan->n_tables));
    return (uint32_t)planner->plan->n_tables;
}

static uint64_t mix(uint64_t hash, const void *data, size_t size)
{
    return XXH3_64bits_withSeed(data, size, hash);
}

uint64_t planner_mix(uint64_t hash, const char *text)
{
    return mix(hash, text, strlen(text) + 1);
}

/* The inode number follows what users can see of the files. The version also follows every write. */
void planner_account_for(Planner *planner, const Attr *attr, const char *name, bool denied)
{
    uint64_t visible[] = {attr->ino, attr->size, (uint64_t)attr->mtime_ns, denied};
    uint64_t written[] = {attr->location.object, attr->location.generation, attr->location.pack_start};
    uint64_t hash = mix(mix(planner->attr.ino, visible, sizeof(visible)), planner->packed_hints.data,
                        planner->packed_hints.len);
    planner->attr.ino = hash;
    planner->plan->version = planner_mix(mix(planner->plan->version ^ hash, written, sizeof(written)), name);
    planner->attr.mtime_ns = MAX(planner->attr.mtime_ns, attr->mtime_ns);
}

static bool is_raster(const Planner *planner, const Visit *visit)
{
    const Atlas__ViewRequest *request = planner->request;
    return planner->raster ||
           (request->describe && (request->as_rasters || policy_has_rasters(visit->policy)));
}

static void use_policy(Store *store, Planner *planner, const Visit *visit)
{
    bool raster = is_raster(planner, visit);
    if (!raster && planner->hints && !*planner->hints->access &&
        memcmp(visit->policy, &planner->policy, sizeof(Policy)) == 0)
        return;
    planner->policy = *visit->policy;
    planner->hints = raster ? scenes_hints(store, visit, planner->grounds, planner->arena)
                            : chunks_hints(visit->policy, planner->arena);
    planner->packed_hints = message_bytes(planner->arena, planner->hints);
}

static Organization look_up(Store *store, const Planner *planner, const Visit *visit)
{
    if (visit->denied)
        return (Organization){.code = EACCES, .message = g_strerror(EACCES)};
    if (visit->ignored)
        return (Organization){.code = ECANCELED,
                              .message = "it is hidden, temporary, or matches the policy key ignore"};
    if (!visit->attr.size)
        return (Organization){.code = ENODATA, .message = "the file is empty"};
    return chunks_look_up(store, visit->attr.ino, planner->packed_hints, visit->name, planner->arena);
}

static void add_file(Store *store, Planner *planner, const Visit *visit, const Organization *known,
                     uint32_t table)
{
    Arena *arena = planner->arena;
    Atlas__ViewFile *file = MESSAGE_NEW(arena, view_file);
    Atlas__TableSource *source = file->source = MESSAGE_NEW(arena, table_source);
    file->path = bytes_of(arena_text(arena, visit->path));
    file->code = known->code;
    file->problem = (char *)known->message;
    file->table = table;
    file->ino = visit->attr.ino;
    source->size = visit->attr.size;
    source->name = bytes_of(arena_text(arena, visit->name));
    source->hints = planner->hints;
    g_autoptr(GError) unusable = NULL;
    bool located = known->code || (locate(store, planner, &visit->attr, file, &unusable) &&
                                   parts_add_sidecars(planner->read.call->context, store, visit->dir, source,
                                                      arena, &unusable));
    if (!located && !known->current) {
        file->code = error_code(unusable);
        file->problem = message_error_text(arena, unusable);
    }
    MESSAGE_APPEND(arena, planner->plan, files, file);
    if (*source->hints->access)
        return;
    if (!known->current && known->table.len) {
        source->earlier_table = known->table;
        source->earlier_segments =
            chunks_segments(store, visit->attr.ino, &source->n_earlier_segments, arena);
    } else if (table && planner->request->describe) {
        file->segments = chunks_segments(store, visit->attr.ino, &file->n_segments, arena);
    }
}

/* Adds a replica of a run of bricks, if it is in reach. */
static void add_run(const ChunkMatch *run, void *context)
{
    Planner *planner = context;
    Arena *arena = planner->arena;
    if (merit_of(planner, run->site) <= 1)
        return;
    if (!planner->unit || planner->unit->segment != run->segment) {
        planner->unit = MESSAGE_NEW(arena, view_unit);
        planner->unit->file = (uint32_t)planner->plan->n_files;
        planner->unit->segment = run->segment;
        MESSAGE_APPEND(arena, planner->plan, units, planner->unit);
    }
    Atlas__ChunkPlace *replica = MESSAGE_NEW(arena, chunk_place);
    replica->site = run->site;
    replica->path = objects_path(run->path, run->object, run->tag, arena);
    replica->size = run->size;
    MESSAGE_APPEND(arena, planner->unit, chunks, replica);
}

/* What a search leaves to its caller is the files of records, and what is not organised yet. */
static bool may_be_found(const Planner *planner, const Visit *visit, const Organization *known)
{
    if (!policy_organizes(visit->policy) || known->code == ENODATA || known->code == ECANCELED)
        return false;
    g_autoptr(Scene) scene = policy_has_rasters(visit->policy) && known->current && !known->code
                                 ? scene_load(known->table.data, known->table.len, NULL)
                                 : NULL;
    return !scene || facts_match(scene, visit->name, planner->view);
}

bool planner_add_file(Store *store, const Visit *visit, void *context, GError **error)
{
    Planner *planner = context;
    Atlas__ViewPlan *plan = planner->plan;
    bool describes = planner->request->describe;
    if (planner->raster)
        g_array_append_vals(planner->grounds, &visit->attr, 1);
    if (planner->raster && planner->grounds->len > MAX_RASTER_FILES)
        return fail(error, EINVAL,
                    "a view of rasters covers at most %d files: take one of a directory further down",
                    MAX_RASTER_FILES);
    if (!describes && (visit->ignored || !visit->attr.size))
        return true;
    use_policy(store, planner, visit);
    planner_account_for(planner, &visit->attr, visit->name, visit->denied);
    Organization known = look_up(store, planner, visit);
    if (planner->request->find.len && !may_be_found(planner, visit, &known))
        return true;
    plan->file_count++;
    plan->file_bytes += visit->attr.size;
    plan->chunk_count += known.chunk_count;
    size_t table_count = plan->n_tables;
    uint32_t table = known.current && !known.code ? place_table(planner, known.table) : 0;
    int64_t from = 0;
    int64_t to = 0;
    planner->unit = NULL;
    if (planner->raster && table)
        chunks_list(store, visit->attr.ino, add_run, planner);
    planner->unit = NULL;
    if (!describes && planner->view && known.chunk_count &&
        (!view_times(planner->view, &from, &to) || MAX(from, known.time_min) <= MIN(to, known.time_max)))
        chunks_match(store, visit->attr.ino, planner->view, add_chunk, planner);
    if (describes || planner->raster || !table || planner->unit || plan->n_tables > table_count)
        add_file(store, planner, visit, &known, table);
    return true;
}
