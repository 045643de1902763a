#include "mdm/catalog/chunks.h"

#include "base/clock.h"
#include "base/error.h"
#include "geo/graph/graph.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "proto/segment.h"

/* An edge of a box is stored as the number of the step that it lies in. The edges of cells up to 9 characters
 * long are those of steps, so a chunk of points never seems to reach into the next cell. */
#define STEP_DEGREES (360 / 0x1p26)

Atlas__Hints *chunks_hints(const Policy *policy, Arena *arena)
{
    char **values = (char **)policy->values;
    Atlas__Hints *hints = MESSAGE_NEW(arena, hints);
    *hints = (Atlas__Hints){hints->base,
                            values[POLICY_LAT],
                            values[POLICY_LON],
                            values[POLICY_TIME],
                            values[POLICY_TIME_FORMAT],
                            values[POLICY_GEOMETRY],
                            values[POLICY_ENCODING],
                            values[POLICY_VARIABLES],
                            (char *)policy_index(policy),
                            policy_is_geo(policy) ? (uint32_t)policy_number(policy, POLICY_PRECISION) : 0,
                            hints->access,
                            0};
    return hints;
}

Organization chunks_look_up(Store *store, uint64_t ino, ProtobufCBinaryData hints, const char *name,
                            Arena *arena)
{
    /* A file's name bears only on whether one that cannot be read is a table. */
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT outdated = 0 AND hints = ?2 AND (code = 0 OR name = ?3), "
                     "undealt IS NOT NULL, code, message, CASE WHEN hints = ?2 THEN description END,"
                     " chunk_count, time_min, time_max FROM organized WHERE ino = ?1",
                     INT(ino), BLOB(hints), BLOB(bytes_of(name)));
    if (!rows_next(rows))
        return (Organization){0};
    int code = rows_int(rows, 0) ? (int)rows_int(rows, 2) : 0;
    return (Organization){rows_int(rows, 0),
                          rows_int(rows, 1),
                          code,
                          code ? arena_text(arena, rows_text(rows, 3)) : NULL,
                          rows_copy(rows, 4, arena),
                          rows_u64(rows, 5),
                          rows_int(rows, 6),
                          rows_int(rows, 7)};
}

Atlas__Segment **chunks_segments(Store *store, uint64_t ino, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT summary FROM segment WHERE ino = ?1 ORDER BY ordinal", INT(ino));
    Atlas__Segment **segments = NULL;
    for (*count = 0; rows_next(rows);) {
        ProtobufCBinaryData packed = rows_bytes(rows, 0);
        Atlas__Segment *segment =
            message_unpack(arena, &atlas__segment__descriptor, packed.data, packed.len, NULL);
        if (!segment)
            break;
        ARENA_APPEND(arena, segments, *count, segment);
    }
    return segments;
}

static Value edge(GeoBox box, double degrees)
{
    degrees = fmin(fmax(degrees, -180), 180);
    double step = floor(degrees / STEP_DEGREES);
    return geo_box_is_empty(box) ? NO_INT : INT(step - (step * STEP_DEGREES > degrees));
}

static void record_chunk(Store *store, uint64_t ino, uint64_t object, const Atlas__Chunk *chunk,
                         uint32_t site, uint32_t tag)
{
    GeoBox box = box_from_wire(chunk->box);
    store_run(store, "INSERT INTO object VALUES(?1, " OBJECT_CHUNK ", ?2, 1, ?3, ?4, ?5, NULL)", INT(object),
              INT(ino), INT(chunk->object->size), INT(clock_wall_ns()), BLOB(chunk->checksum));
    replica_add(store, &(NewReplica){.id = {object, tag}, .site = site, .path = chunk->object->path},
                REPLICA_STATE_LIVE);
    store_run(store, "INSERT INTO chunk VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)", INT(ino),
              INT(chunk->segment), TEXT(chunk->geohash), INT(object), INT(chunk->object->size),
              edge(box, box.west), edge(box, box.south), edge(box, box.east), edge(box, box.north),
              INT(chunk->time_min_us), INT(chunk->time_max_us), BLOB(chunk->graph));
}

bool chunks_record(Store *store, uint64_t ino, const Atlas__TableSource *source,
                   const Atlas__Organized *outcome, uint32_t site, uint32_t tag, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    if (store_number(store, "SELECT COUNT(*) FROM segment WHERE ino = ?1", INT(ino)) < outcome->kept)
        return fail(error, ESTALE, "its earlier chunks have been dropped");
    objects_drop_segments(store, ino, outcome->kept);
    for (size_t i = 0; i < outcome->n_segments; i++) {
        const Atlas__Segment *segment = outcome->segments[i];
        store_run(store, "INSERT INTO segment VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)", INT(ino),
                  INT(segment->ordinal), INT(segment->start), INT(segment->end), INT(segment->line),
                  INT(segment->time_min_us), INT(segment->time_max_us), BLOB(message_bytes(arena, segment)));
    }
    uint64_t object = schema_take_ids(store, outcome->n_chunks);
    for (size_t i = 0; i < outcome->n_chunks; i++) {
        if (!outcome->chunks[i]->object)
            return fail(error, EIO, "the site's answer is malformed");
        record_chunk(store, ino, object + i, outcome->chunks[i], site, tag);
    }
    store_run(store, "DELETE FROM organized WHERE ino = ?1", INT(ino));
    store_run(store,
              "INSERT INTO organized SELECT ?1, ?2, ?3, ?4, ?5, ?6, 0, ?7, (SELECT COUNT(*) FROM chunk WHERE "
              "ino = ?1),"
              " COALESCE(MIN(time_min), 1), COALESCE(MAX(time_max), 0), ?8 FROM segment WHERE ino = ?1",
              INT(ino), BLOB(message_bytes(arena, source->hints)), BLOB(source->name), INT(outcome->code),
              TEXT(outcome->message), BLOB(outcome->table), outcome->n_chunks ? INT(outcome->kept) : NO_INT,
              INT(*source->hints->access && !outcome->code));
    return true;
}

/* From a row of `chunk` that has its geohash at `column`, and then west, south, east and north. */
static GeoBox box_from_row(Rows *rows, int column)
{
    const char *cell = rows_text(rows, column);
    if (!*cell)
        return GEO_BOX_EMPTY;
    double edges[4];
    for (int i = 0; i < 4; i++)
        edges[i] = (double)(rows_int(rows, column + 1 + i) + (i >= 2)) * STEP_DEGREES;
    return (GeoBox){edges[0], edges[1], nextafter(edges[2], -INFINITY), nextafter(edges[3], -INFINITY)};
}

GArray *chunks_list_files(Store *store, uint64_t least_chunks)
{
    return store_collect(store, "SELECT ino FROM organized WHERE chunk_count >= ?1", INT(least_chunks));
}

bool chunks_is_organized(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT 1 FROM organized WHERE ino = ?1", INT(ino));
}

bool chunks_any(Store *store)
{
    return store_number(store, "SELECT 1 FROM chunk");
}

bool chunks_is_canvas(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT scene <> 0 AND chunk_count = 0 FROM organized WHERE ino = ?1",
                        INT(ino));
}

#define CHUNK_COLUMNS                                                                                   \
    "c.object, c.size, c.segment, c.geohash, c.west, c.south, c.east, c.north, c.time_min, c.time_max," \
    " o.scene"

static ChunkInfo chunk_from_row(Rows *rows, Arena *arena)
{
    return (ChunkInfo){.object = rows_u64(rows, 0),
                       .size = rows_u64(rows, 1),
                       .segment = rows_u64(rows, 2),
                       .geohash = arena_text(arena, rows_text(rows, 3)),
                       .box = box_from_row(rows, 3),
                       .time_min = rows_int(rows, 8),
                       .time_max = rows_int(rows, 9),
                       .bricks = rows_int(rows, 10)};
}

bool chunks_load(Store *store, uint64_t object, ChunkInfo *chunk, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store,
                                        "SELECT " CHUNK_COLUMNS ", c.graph FROM chunk c"
                                        " CROSS JOIN organized o ON o.ino = c.ino WHERE c.object = ?1",
                                        INT(object));
    if (!rows_next(rows))
        return false;
    *chunk = chunk_from_row(rows, arena);
    chunk->graph = rows_copy(rows, 11, arena);
    return true;
}

ChunkInfo *chunks_of_file(Store *store, uint64_t ino, bool undistributed, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT " CHUNK_COLUMNS " FROM organized o CROSS JOIN chunk c ON c.ino = o.ino WHERE o.ino = ?1"
        " AND c.segment >= CASE WHEN ?2 <> 0 THEN o.undealt ELSE 0 END",
        INT(ino), INT(undistributed));
    ChunkInfo *chunks = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, chunks, *count, chunk_from_row(rows, arena));
    return chunks;
}

uint64_t chunks_total_bytes(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT SUM(size) FROM chunk WHERE ino = ?1", INT(ino));
}

bool chunks_end_distribution(Catalog *catalog, uint64_t ino, GError **error)
{
    return catalog_run(catalog, LAZILY, error, "UPDATE organized SET undealt = NULL WHERE ino = ?1",
                       INT(ino));
}

GArray *chunks_sites_of_cell(Store *store, const char *geohash, unsigned limit)
{
    return store_collect(
        store,
        "SELECT r.site FROM (SELECT object FROM chunk WHERE geohash = ?1 ORDER BY object DESC LIMIT ?2) c"
        " CROSS JOIN replica r ON r.object = c.object AND r.state = " REPLICA_LIVE,
        TEXT(geohash), INT(limit));
}

void chunks_match(Store *store, uint64_t ino, const View *view,
                  void (*visit)(const ChunkMatch *match, void *context), void *context)
{
    int64_t from = 0;
    int64_t to = 0;
    GeoBox bounds;
    bool timed = view_times(view, &from, &to);
    bool placed = view_bounds(view, &bounds);
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT s.ordinal, s.first, s.last, s.line, c.object, c.size, r.site, r.tag, r.path, c.geohash, "
        "c.west, c.south,"
        " c.east, c.north, c.graph FROM segment s CROSS JOIN chunk c ON c.ino = s.ino AND c.segment = "
        "s.ordinal"
        " LEFT JOIN replica r ON r.object = c.object AND r.state = " REPLICA_LIVE
        " WHERE s.ino = ?1 AND (?2 <> 0 OR (s.time_max >= ?3 AND s.time_min <= ?4))"
        " AND (?5 <> 0 OR (c.north >= ?7 AND c.south <= ?9 AND CASE WHEN ?10 <> 0 THEN c.east >= ?6 OR "
        "c.west <= ?8"
        " ELSE c.east >= ?6 AND c.west <= ?8 END)) AND (?2 <> 0 OR (c.time_max >= ?3 AND c.time_min <= ?4))"
        " ORDER BY s.ordinal, c.geohash",
        INT(ino), INT(!timed), INT(from), INT(to), INT(!placed), edge(bounds, bounds.west),
        edge(bounds, bounds.south), edge(bounds, bounds.east), edge(bounds, bounds.north),
        INT(bounds.west > bounds.east));
    while (rows_next(rows)) {
        ChunkMatch match = {rows_u64(rows, 0),          rows_u64(rows, 1), rows_u64(rows, 2),
                            rows_u64(rows, 3),          rows_u64(rows, 4), rows_u64(rows, 5),
                            box_from_row(rows, 9),      rows_u32(rows, 6), rows_u32(rows, 7),
                            .path = rows_bytes(rows, 8)};
        Span graph = {(const char *)rows_bytes(rows, 14).data, rows_bytes(rows, 14).len};
        if (view_may_hold_box(view, match.box) && (!graph.size || graph_may_hold(graph, 0, view)))
            visit(&match, context);
    }
}

void chunks_list(Store *store, uint64_t ino, void (*visit)(const ChunkMatch *match, void *context),
                 void *context)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT c.segment, c.object, c.size, r.site, r.tag, r.path, c.time_min, c.time_max,"
                     " c.geohash, c.west, c.south, c.east, c.north"
                     " FROM chunk c LEFT JOIN replica r ON r.object = c.object AND r.state = " REPLICA_LIVE
                     " WHERE c.ino = ?1 ORDER BY c.segment, c.geohash, r.tag",
                     INT(ino));
    while (rows_next(rows)) {
        ChunkMatch match = {.segment = rows_u64(rows, 0),
                            .object = rows_u64(rows, 1),
                            .size = rows_u64(rows, 2),
                            .site = rows_u32(rows, 3),
                            .tag = rows_u32(rows, 4),
                            .path = rows_bytes(rows, 5),
                            .time_min = rows_int(rows, 6),
                            .time_max = rows_int(rows, 7),
                            .box = box_from_row(rows, 8)};
        visit(&match, context);
    }
}

void chunks_add_ledger_segments(Store *store, uint64_t ino, Atlas__LedgerEntry *entry, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT s.first, s.last, s.line, MIN(c.object), MAX(c.object) FROM segment s CROSS JOIN chunk c"
        " ON c.ino = s.ino AND c.segment = s.ordinal WHERE s.ino = ?1"
        " GROUP BY s.ino, s.ordinal ORDER BY s.ordinal",
        INT(ino));
    while (rows_next(rows)) {
        Atlas__LedgerSegment *segment = MESSAGE_NEW(arena, ledger_segment);
        *segment = (Atlas__LedgerSegment){segment->base,     rows_u64(rows, 0), rows_u64(rows, 1),
                                          rows_u64(rows, 2), rows_u64(rows, 3), rows_u64(rows, 4)};
        MESSAGE_APPEND(arena, entry, segments, segment);
    }
}
