/* The cells are those of the data variables with the most dimensions, among those whose every dimension has
 * coordinates. A variable with fewer is repeated along the rest, and one with any other is left out. */
#include "site/grid/grid.h"

#include "base/error.h"
#include "geo/records/names.h"

typedef struct {
    const Variable *all, *end;
    GHashTable *bounds; /* names of variables that only give the edges of others */
    GridLayout *layout;
    Arena *arena;
} Chooser;

#define EACH_VARIABLE(chooser) \
    for (const Variable *variable = (chooser)->all; variable < (chooser)->end; variable++)

typedef int (*Scorer)(const Chooser *chooser, const Variable *variable);

static bool has_text(const Chooser *chooser, const Variable *variable, const char *attribute,
                     const char *wanted)
{
    const char *text = variable_text(variable, attribute, chooser->arena);
    return text && g_ascii_strcasecmp(text, wanted) == 0;
}

static int score_axis(const Chooser *chooser, const Variable *variable, Axis axis)
{
    const char *units = variable_text(variable, "units", chooser->arena);
    bool in_degrees =
        units && g_regex_match_simple(axis == AXIS_LAT ? "^degrees?[_ ]?n(orth)?$" : "^degrees?[_ ]?e(ast)?$",
                                      units, G_REGEX_CASELESS | G_REGEX_RAW, 0);
    if (variable->is_text || (units && g_str_has_prefix(units, "rad")))
        return 0;
    return 4 * has_text(chooser, variable, "standard_name", axis == AXIS_LAT ? "latitude" : "longitude") +
           2 * in_degrees + (name_fit_axis(variable->name, axis) == FIT_WHOLE);
}

static int score_lat(const Chooser *chooser, const Variable *variable)
{
    return score_axis(chooser, variable, AXIS_LAT);
}

static int score_lon(const Chooser *chooser, const Variable *variable)
{
    return score_axis(chooser, variable, AXIS_LON);
}

/* Swaths of one file lie in groups of their own, each with its latitude. */
static bool is_of_another_swath(const Chooser *chooser, const Variable *asked)
{
    const Variable *lat = chooser->layout->lat;
    EACH_VARIABLE(chooser)
    {
        size_t group = strlen(variable->path) - strlen(variable->name);
        if (lat && g_str_equal(variable->name, lat->name) && strncmp(variable->path, lat->path, group) != 0 &&
            strncmp(variable->path, asked->path, group) == 0)
            return true;
    }
    return false;
}

static int score_time(const Chooser *chooser, const Variable *variable)
{
    bool named = g_ascii_strcasecmp(variable->name, "time") == 0;
    if (variable->is_text ? !named : !cf_units_are_time(variable_text(variable, "units", chooser->arena)))
        return 0;
    return 1 + 8 * has_text(chooser, variable, "standard_name", "time") + 4 * named +
           2 * has_text(chooser, variable, "axis", "T") + variable->is_coordinate;
}

static bool is_named(const Variable *variable, const char *name)
{
    return g_str_equal(variable->path, name) || g_str_equal(variable->path + 1, name) ||
           g_str_equal(variable->name, name);
}

/* Leaves `*found` NULL if nothing fits and there is no hint. */
static bool find(const Chooser *chooser, const char *key, const char *hint, Scorer score,
                 const Variable **found, GError **error)
{
    const Variable *best = NULL;
    const Variable *rival = NULL;
    int best_score = 0;
    EACH_VARIABLE(chooser)
    {
        int own = hint                                                     ? is_named(variable, hint)
                  : g_hash_table_contains(chooser->bounds, variable->name) ? 0
                                                                           : score(chooser, variable);
        if (!own || own < best_score || is_of_another_swath(chooser, variable))
            continue;
        rival = own == best_score ? variable : NULL;
        best = own == best_score ? best : variable;
        best_score = own;
    }
    *found = best;
    if (rival)
        return fail(error, EINVAL, "both %s and %s could give %s: choose with the policy key %s", best->path,
                    rival->path, key, key);
    return best || !hint ||
           fail(error, EINVAL, "the policy key %s names \"%s\", which is no variable of the file", key, hint);
}

static void find_time_parts(const Chooser *chooser)
{
    static const char *const NAMES[TIME_PARTS] = {"year",   "month",  "day dayofmonth", "hour",
                                                  "minute", "second", "millisecond"};
    const Variable **parts = chooser->layout->time_parts;
    for (size_t i = 0; i < TIME_PARTS && (i == 0 || parts[i - 1]); i++) {
        EACH_VARIABLE(chooser)
        if (!parts[i] && !variable->is_text && name_is(variable->name, NAMES[i]) &&
            (i == 0 || variable->group == parts[0]->group) && !is_of_another_swath(chooser, variable))
            parts[i] = variable;
    }
    if (!parts[2])
        parts[0] = parts[1] = NULL;
}

static bool is_coordinate_axis(const Chooser *chooser, int64_t key)
{
    const GridLayout *layout = chooser->layout;
    const Variable *located[] = {layout->lat, layout->lon, layout->time, layout->time_parts[0]};
    for (size_t i = 0; i < G_N_ELEMENTS(located); i++)
        if (located[i] && shape_find(&located[i]->shape, key) >= 0)
            return true;
    EACH_VARIABLE(chooser)
    if (variable->is_coordinate && variable->shape.axes[0].key == key)
        return true;
    return false;
}

static bool is_data(const Chooser *chooser, const Variable *variable)
{
    return shape_contains(&variable->shape, &chooser->layout->lat->shape) &&
           shape_contains(&variable->shape, &chooser->layout->lon->shape) &&
           !g_hash_table_contains(chooser->bounds, variable->name) && !is_of_another_swath(chooser, variable);
}

static bool is_listed(const Variable *variable, GStrv names)
{
    for (char **name = names; *name; name++)
        if (is_named(variable, g_strstrip(*name)))
            return true;
    return false;
}

static int64_t rank_shape(const Chooser *chooser, const GridShape *shape, bool listed)
{
    int64_t sharers = 0;
    bool located = true;
    for (size_t i = 0; i < shape->count; i++)
        located &= listed || is_coordinate_axis(chooser, shape->axes[i].key);
    EACH_VARIABLE(chooser)
    sharers += variable->shape.count == shape->count && shape_contains(shape, &variable->shape);
    int64_t depth =
        located ? GRID_MAX_AXES + 1 + (int64_t)shape->count : GRID_MAX_AXES - (int64_t)shape->count;
    return depth << 32 | sharers;
}

static bool choose_cells(const Chooser *chooser, GStrv wanted, GError **error)
{
    GridLayout *layout = chooser->layout;
    int64_t best = 0;
    EACH_VARIABLE(chooser)
    {
        if (variable_text(variable, "sample_dimension", chooser->arena) ||
            variable_text(variable, "instance_dimension", chooser->arena))
            return fail(error, EINVAL,
                        "it holds ragged arrays, which this release does not read: convert it, " GRID_REMEDY);
        bool candidate =
            is_data(chooser, variable) &&
            (wanted ? is_listed(variable, wanted) : variable != layout->lat && variable != layout->lon);
        int64_t rank = candidate ? rank_shape(chooser, &variable->shape, wanted) : 0;
        if (rank > best)
            layout->shape = variable->shape;
        best = MAX(best, rank);
    }
    if (!best && !wanted && is_data(chooser, layout->lat))
        layout->shape = layout->lat->shape;
    else if (!best)
        return fail(
            error, EINVAL,
            "no variable%s lies on both %s and %s: set the policy keys lat, lon and variables, " GRID_REMEDY,
            wanted ? " that the policy key variables names" : "", layout->lat->path, layout->lon->path);
    return true;
}

static bool choose_columns(const Chooser *chooser, GStrv wanted, GError **error)
{
    GridLayout *layout = chooser->layout;
    if (layout->time && !shape_contains(&layout->shape, &layout->time->shape))
        layout->time = NULL;
    for (size_t i = 0; i < TIME_PARTS; i++)
        if (layout->time_parts[i] && !shape_contains(&layout->shape, &layout->time_parts[i]->shape))
            layout->time_parts[0] = NULL;
    g_autoptr(GPtrArray) left_out = g_ptr_array_new();
    EACH_VARIABLE(chooser)
    {
        bool asked = wanted && is_listed(variable, wanted);
        bool fits = shape_contains(&layout->shape, &variable->shape);
        if (variable == layout->lat || variable == layout->lon || variable == layout->time ||
            is_of_another_swath(chooser, variable))
            continue;
        if (asked && !fits)
            return fail(error, EINVAL,
                        "the policy key variables names %s, which has other dimensions than the rest",
                        variable->path);
        if (fits && (asked || variable->is_coordinate || (!wanted && variable->shape.count)))
            g_ptr_array_add(layout->others, (void *)variable);
        else if (!wanted && !fits && is_data(chooser, variable))
            g_ptr_array_add(left_out, (void *)variable->name);
    }
    g_autofree char *list = names_list(left_out);
    if (left_out->len)
        g_string_printf(layout->remark,
                        "left out for their other dimensions, unless the policy key variables names them: %s",
                        list);
    return true;
}

bool layout_choose(const GArray *variables, const TableHints *hints, GridLayout *layout, Arena *arena,
                   GError **error)
{
    g_autoptr(GHashTable) bounds = g_hash_table_new(g_str_hash, g_str_equal);
    const Variable *all = (const Variable *)variables->data;
    Chooser chooser = {all, all + variables->len, bounds, layout, arena};
    EACH_VARIABLE(&chooser)
    {
        const char *name = variable_text(variable, "bounds", arena);
        name = name ? name : variable_text(variable, "climatology", arena);
        if (name)
            g_hash_table_add(bounds, (void *)name);
    }
    if (!find(&chooser, "lat", hints->lat, score_lat, &layout->lat, error) ||
        !find(&chooser, "lon", hints->lon, score_lon, &layout->lon, error))
        return false;
    if (!layout->lat || !layout->lon)
        return fail(error, EINVAL,
                    "found no variables of latitude and longitude: name them with the policy keys lat and "
                    "lon, " GRID_REMEDY);
    bool timeless = g_strcmp0(hints->time, "none") == 0;
    if (!timeless && !find(&chooser, "time", hints->time, score_time, &layout->time, error))
        return false;
    if (!timeless && !layout->time)
        find_time_parts(&chooser);
    g_auto(GStrv) wanted = hints->variables ? g_strsplit(hints->variables, ",", -1) : NULL;
    return choose_cells(&chooser, wanted, error) && choose_columns(&chooser, wanted, error);
}
