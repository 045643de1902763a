#include "geo/records/tracer.h"

#include "base/error.h"
#include "geo/geohash.h"
#include "geo/graph/graph.h"
#include "geo/records/names.h"
#include "geo/records/schema.h"

#include <stdlib.h>

/* The first feature is the cell, and the second the time. */
#define FIRST_COLUMN 2
#define MAX_COLUMNS (PATH_MAX_FEATURES - FIRST_COLUMN)
/* Where the policy gives no tick, it starts at a thousandth of a typical value, or at 71 minutes, and is
 * widened until so many are in use. A few wild values then change nothing. */
#define SAMPLE_VALUES 31
#define FINEST_SHIFT (-10)
#define COLUMN_TICKS 32
#define FINEST_TIME_SHIFT 32
#define TIME_TICKS 8
/* A double holds any time before it. */
#define EXACT_TIME (INT64_C(1) << 53)

enum {
    SLOT_NONE = 0,
    SLOT_OPEN = 1 /* It gets one at its first number, if any is left. */
};

typedef struct {
    bool automatic;
    PathLayout layout; /* A unit of 0 is for the data to decide. */
} Index;

struct Tracer {
    const Table *table;
    Index index;
    uint8_t *slots; /* For each column, its feature or one of the values above. */
    size_t width;   /* Of a row of `values`: every feature but the cell. */
    GArray *values;
    int64_t last_time;
};

static bool parse_item(char *item, PathLayout *layout, GError **error)
{
    char *colon = strrchr(item, ':');
    double tick = 0;
    if (colon &&
        (!number_parse(span_of(g_strstrip(colon + 1)), false, &tick) || tick < 1e-100 || tick > 1e100))
        return fail(error, EINVAL, "a tick is a number above 0, as in temperature:0.5");
    if (colon)
        *colon = '\0';
    g_autofree char *name = name_fold(g_strstrip(item));
    if (g_str_equal(name, "time")) {
        layout->features[1].unit = tick * SECOND_US;
        return true;
    }
    if (!*name || strlen(name) >= FEATURE_NAME_BYTES || layout->count == PATH_MAX_FEATURES)
        return fail(error, EINVAL, "it takes up to %d columns, with names of 1 to %d bytes", MAX_COLUMNS,
                    FEATURE_NAME_BYTES - 1);
    Feature *feature = &layout->features[layout->count++];
    *feature = (Feature){FEATURE_COLUMN, .unit = tick};
    g_strlcpy(feature->name, name, sizeof feature->name);
    return true;
}

static bool parse_index(const char *text, Index *index, GError **error)
{
    *index = (Index){g_strcmp0(text, "auto") == 0,
                     {0, FIRST_COLUMN, {{FEATURE_CELL, 0, 1, "cell"}, {FEATURE_TIME, 0, 0, "time"}}}};
    g_auto(GStrv) items =
        g_strsplit(!text || index->automatic || g_str_equal(text, "none") ? "" : text, ",", -1);
    for (char **item = items; *item; item++)
        if (!parse_item(*item, &index->layout, error))
            return false;
    return true;
}

bool tracer_check_index(const char *index, GError **error)
{
    return parse_index(index, &(Index){0}, error);
}

static bool gives_place_or_time(const Table *table, size_t column)
{
    for (size_t i = 0; i < table->time.count; i++)
        if (table->time.columns[i] == column)
            return true;
    return column == table->lat || column == table->lon;
}

/* A term could mean either of two columns whose names fold alike, so neither is indexed. */
static void assign_slots(Tracer *tracer)
{
    const GPtrArray *names = tracer->table->names;
    const PathLayout asked = tracer->index.layout;
    g_autoptr(GHashTable) columns = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    for (guint i = 0; i < names->len; i++) {
        char *name = name_fold(names->pdata[i]);
        g_hash_table_insert(columns, name,
                            GUINT_TO_POINTER(g_hash_table_contains(columns, name) ? 0 : i + 1));
    }
    tracer->index.layout.count = FIRST_COLUMN;
    for (size_t i = FIRST_COLUMN; i < asked.count; i++) {
        guint found = GPOINTER_TO_UINT(g_hash_table_lookup(columns, asked.features[i].name));
        if (!found || tracer->slots[found - 1])
            continue;
        tracer->slots[found - 1] = (uint8_t)tracer->index.layout.count;
        tracer->index.layout.features[tracer->index.layout.count++] = asked.features[i];
    }
    for (guint i = 0; tracer->index.automatic && i < names->len; i++) {
        g_autofree char *name = name_fold(names->pdata[i]);
        if (g_hash_table_lookup(columns, name) && strlen(name) < FEATURE_NAME_BYTES &&
            !gives_place_or_time(tracer->table, i))
            tracer->slots[i] = SLOT_OPEN;
    }
}

Tracer *tracer_new(const Table *table, const char *index)
{
    Tracer tracer = {table, .slots = g_malloc0(table->names->len),
                     .values = g_array_new(FALSE, FALSE, sizeof(double))};
    parse_index(index, &tracer.index, NULL);
    assign_slots(&tracer);
    tracer.width = (tracer.index.automatic ? PATH_MAX_FEATURES : tracer.index.layout.count) - 1;
    return g_memdup2(&tracer, sizeof tracer);
}

void tracer_free(Tracer *tracer)
{
    g_free(tracer->slots);
    g_array_unref(tracer->values);
    g_free(tracer);
}

bool tracer_has_columns(const Tracer *tracer)
{
    return tracer->width > 1;
}

void tracer_add_row(Tracer *tracer, int64_t time)
{
    bool adds_nothing = tracer->width == 1 && tracer->index.layout.features[1].unit == 0 &&
                        tracer->values->len && time >= 0 && time < EXACT_TIME &&
                        time >> FINEST_TIME_SHIFT == tracer->last_time >> FINEST_TIME_SHIFT;
    tracer->last_time = time;
    if (adds_nothing)
        return;
    double row[PATH_MAX_FEATURES] = {time == TIME_NONE ? NAN : (double)time, NAN, NAN, NAN, NAN, NAN, NAN};
    g_array_append_vals(tracer->values, row, (guint)tracer->width);
}

void tracer_set(Tracer *tracer, size_t row, size_t column, double number)
{
    PathLayout *layout = &tracer->index.layout;
    if (tracer->slots[column] == SLOT_OPEN && layout->count < PATH_MAX_FEATURES) {
        g_autofree char *name = name_fold(tracer->table->names->pdata[column]);
        layout->features[layout->count] = (Feature){.kind = FEATURE_COLUMN};
        g_strlcpy(layout->features[layout->count].name, name, FEATURE_NAME_BYTES);
        tracer->slots[column] = (uint8_t)layout->count++;
    }
    if (tracer->slots[column] >= FIRST_COLUMN)
        g_array_index(tracer->values, double, row * tracer->width + tracer->slots[column] - 1) = number;
}

static int compare_ints(const void *one, const void *other)
{
    return *(const int *)one - *(const int *)other;
}

static int finest_shift(const Tracer *tracer, size_t feature)
{
    int exponents[SAMPLE_VALUES + 1] = {0};
    size_t count = 0, rows = tracer->values->len / tracer->width;
    for (size_t row = 0; row < rows; row += rows / SAMPLE_VALUES + 1) {
        double value = g_array_index(tracer->values, double, row * tracer->width + feature - 1);
        if (isnormal(value))
            exponents[count++] = ilogb(value);
    }
    qsort(exponents, count, sizeof *exponents, compare_ints);
    return exponents[count / 2] + FINEST_SHIFT;
}

/* A line or a polygon may reach out of its chunk's cell. */
static int32_t tick_of_cell(const ChunkSummary *summary, unsigned length, bool has_geometry, Feature *feature)
{
    g_autofree char *cell =
        g_strndup(summary->geohash, MIN(length, FEATURE_CELL_BITS / GEOHASH_CHARACTER_BITS));
    feature->shift = FEATURE_CELL_BITS - (int)(*cell ? strlen(cell) : 1) * GEOHASH_CHARACTER_BITS;
    if (!*cell)
        return TICK_NONE;
    GeoBox box = geohash_points(geohash_bounds(cell));
    if (has_geometry && !geo_box_encloses(box, summary->box))
        return TICK_ANY;
    return (int32_t)(geohash_key(box.south, box.west) >>
                     (GEOHASH_KEY_BITS - FEATURE_CELL_BITS + feature->shift));
}

GBytes *tracer_finish(Tracer *tracer, const ChunkSummary *summary, unsigned cell_length, size_t limit_bytes)
{
    const PathLayout *asked = &tracer->index.layout;
    PathSet *set = paths_new(asked);
    Feature *features = set->layout.features;
    Path path = {{tick_of_cell(summary, cell_length, tracer->table->has_geometry, features)}}, last = {{0}};
    for (size_t i = 1; i < asked->count; i++) {
        if (features[i].unit == 0) {
            features[i].unit = 1;
            features[i].shift = i < FIRST_COLUMN ? FINEST_TIME_SHIFT : finest_shift(tracer, i);
        }
    }
    for (guint at = 0; at < tracer->values->len; at += (guint)tracer->width, last = path) {
        for (size_t i = 1; i < asked->count; i++)
            path.ticks[i] = feature_tick(&features[i], g_array_index(tracer->values, double, at + i - 1));
        if (at == 0 || memcmp(&path, &last, sizeof path) != 0)
            g_array_append_val(set->paths, path);
    }
    g_array_set_size(tracer->values, 0);
    paths_drop_repeats(set);
    for (size_t i = 1; i < asked->count; i++)
        if (asked->features[i].unit == 0)
            paths_limit_ticks(set, i, i < FIRST_COLUMN ? TIME_TICKS : COLUMN_TICKS);
    g_autoptr(GraphBuilder) builder = graph_builder_new(limit_bytes, "");
    graph_builder_take(builder, set);
    return graph_builder_finish(builder);
}
