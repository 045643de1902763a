#include "geo/view.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/terms.h"

/* Endings that are refused, so as not to be taken for the end of a value. */
static const char *const OTHER_EXTENSIONS[] = {"json", "tif", "tiff",    "npy", "png",  "jpg", "tsv",
                                               "txt",  "nc",  "parquet", "gz",  "xlsx", NULL};

static bool add_bbox(View *view, const Term *term, GError **error)
{
    GeoBox box;
    if (!term_read_box(term, &box, error))
        return false;
    view->places[view->place_count++] = (PlaceTerm){.kind = PLACE_INSIDE, .box = box};
    return true;
}

static bool add_near(View *view, const Term *term, GError **error)
{
    double numbers[3];
    if (!term_read_numbers(term, numbers, 3, "near=LON,LAT,KM", error) ||
        !term_check_point(numbers[0], numbers[1], error))
        return false;
    if (numbers[2] < 0)
        return fail(error, EINVAL, "the radius is negative");
    view->places[view->place_count++] = place_term_near(numbers[1], numbers[0], numbers[2]);
    return true;
}

static bool add_cell(View *view, const Term *term, GError **error)
{
    if ((term->op != OP_EQUAL && term->op != OP_NOT_EQUAL) || term->upper)
        return fail(error, EINVAL, "it takes = or != and one cell; for a column, write col.%s", term->name);
    g_autofree char *cell = g_ascii_strdown(term->value, -1);
    GeoBox bounds;
    if (g_ascii_strcasecmp(term->name, "geohash") == 0) {
        if (!geohash_check(cell, error))
            return false;
        bounds = geohash_bounds(cell);
    } else if (!geohash16_bounds(cell, &bounds, error)) {
        return false;
    }
    view->places[view->place_count++] = (PlaceTerm){
        .kind = term->op == OP_EQUAL ? PLACE_INSIDE : PLACE_OUTSIDE,
        .box = geohash_points(bounds),
    };
    return true;
}

static bool add_within(View *view, const Term *term, GError **error)
{
    if (!term_check_shape_name(term, error))
        return fail_prefix(error, "for a column, write col.%s; otherwise", term->name);
    view->places[view->place_count++] =
        (PlaceTerm){PLACE_WITHIN, {-180, -90, 180, 90}, .name = g_strdup(term->value)};
    return true;
}

static void narrow_time(View *view, int64_t min, int64_t max)
{
    view->has_time = true;
    view->time_min = MAX(view->time_min, min);
    view->time_max = MIN(view->time_max, max);
}

static bool add_time(View *view, const Term *term, GError **error)
{
    if (term->op != OP_EQUAL)
        return fail(error, EINVAL, "write time=A..B, time=A.. or time=..B; for a column, write col.time");
    int64_t min, max;
    if (!time_term_parse(term->value, term->upper, &min, &max, error))
        return false;
    narrow_time(view, min, max);
    return true;
}

static bool add_timestamp(View *view, const Term *term, GError **error)
{
    if (term->op == OP_EQUAL || term->op == OP_NOT_EQUAL)
        return fail(error, EINVAL, "it takes <, <=, > or >=; for a column, write col.%s", term->name);
    int64_t time;
    bool exact;
    if (strchr(term->value, ',') || !number_parse_scaled(span_of(term->value), 6, &time, &exact))
        return fail(error, EINVAL, "it takes seconds since 1970, up to 1e12");
    if (term->op == OP_ABOVE || term->op == OP_AT_LEAST)
        narrow_time(view, time + (term->op == OP_ABOVE || !exact), INT64_MAX);
    else
        narrow_time(view, INT64_MIN, time - (term->op == OP_BELOW && exact));
    return true;
}

static bool refuse(View *view G_GNUC_UNUSED, const Term *term, GError **error)
{
    return fail(error, EINVAL, "it is not for records; for a column, write col.%s", term->name);
}

/* Returns whether the limit is a number. */
static bool set_limit(Limit *limit, const char *text, bool excluded)
{
    limit->text = g_strdup(text);
    limit->excluded = excluded;
    return number_parse(span_of(text), false, &limit->number);
}

static bool add_column(View *view, const char *name, const Term *term, GError **error)
{
    if (!*name)
        return fail(error, EINVAL, "it names no column");
    ColumnTerm *column = &view->columns[view->column_count++];
    column->column = g_strdup(name);
    column->negated = term->op == OP_NOT_EQUAL;
    const char *low = term->op == OP_BELOW || term->op == OP_AT_MOST ? "" : term->value;
    const char *high = term->op == OP_ABOVE || term->op == OP_AT_LEAST ? "" : term->value;
    if (term->upper)
        high = term->upper;
    bool low_numeric = *low && set_limit(&column->low, low, term->op == OP_ABOVE);
    bool high_numeric = *high && set_limit(&column->high, high, term->op == OP_BELOW);
    column->numeric = low_numeric || high_numeric;
    if (!*low || !*high)
        return true;
    if (low_numeric != high_numeric)
        return fail(error, EINVAL, "one end of the range is a number and the other is not");
    if (column->numeric ? column->low.number > column->high.number : strcmp(low, high) > 0)
        return fail(error, EINVAL, "the range ends before it starts");
    return true;
}

static bool add_term(const char *text, void *context, GError **error)
{
    View *view = context;
    static const struct {
        const char *name;
        bool (*add)(View *view, const Term *term, GError **error);
    } KEYWORDS[] = {
        {"bbox", add_bbox},           {"near", add_near},   {"geohash", add_cell},
        {"geohash16", add_cell},      {"g", add_cell},      {"time", add_time},
        {"timestamp", add_timestamp}, {"t", add_timestamp}, {"within", add_within},
        {"window", refuse},           {"lines", refuse},    {"columns", refuse},
        {"diagonal", refuse},         {"bands", refuse},    {"version", refuse},
    };
    if (g_ascii_strcasecmp(text, "partial") == 0) {
        view->partial = true;
        return true;
    }
    g_auto(Term) term = {0};
    if (!term_split(text, &term, error))
        return false;
    if (g_ascii_strncasecmp(text, "col.", 4) == 0)
        return add_column(view, term.name + 4, &term, error);
    for (size_t i = 0; i < G_N_ELEMENTS(KEYWORDS); i++) {
        /* T and G are left to columns: T>20 is far more likely a temperature than a time. */
        const char *name = KEYWORDS[i].name;
        if ((name[1] ? g_ascii_strcasecmp(term.name, name) : strcmp(term.name, name)) == 0)
            return KEYWORDS[i].add(view, &term, error);
    }
    return add_column(view, term.name, &term, error);
}

static bool cut_extension(View *view, char *text, GError **error)
{
    char *dot = strrchr(text, '.');
    if (!dot)
        return true;
    g_autofree char *extension = g_ascii_strdown(dot + 1, -1);
    if (g_strv_contains(OTHER_EXTENSIONS, extension))
        return fail(error, EINVAL, "records have no .%s views, only .csv and .geojson", extension);
    view->geojson = g_str_equal(extension, "geojson");
    view->has_extension = view->geojson || g_str_equal(extension, "csv");
    if (view->has_extension)
        *dot = '\0';
    return true;
}

static bool parse(View *view, const char *name, GError **error)
{
    g_autofree char *text = term_list(name, error);
    if (!text || !cut_extension(view, text, error))
        return false;
    if (!*text && !view->has_extension)
        return fail(error, EINVAL, "no term follows the +");
    return term_each(text, add_term, view, error);
}

View *view_parse(const char *terms, GError **error)
{
    g_autoptr(View) view = g_new0(View, 1);
    view->time_min = TIME_NONE + 1;
    view->time_max = INT64_MAX;
    return parse(view, terms, error) ? g_steal_pointer(&view) : NULL;
}

void view_free(View *view)
{
    for (size_t i = 0; view && i < view->column_count; i++) {
        g_free(view->columns[i].column);
        g_free(view->columns[i].low.text);
        g_free(view->columns[i].high.text);
    }
    for (size_t i = 0; view && i < view->place_count; i++) {
        g_free(view->places[i].name);
        geometry_free(view->places[i].shape);
    }
    g_free(view);
}

bool view_has_extension(const View *view)
{
    return view->has_extension;
}

bool view_is_partial(const View *view)
{
    return view->partial;
}

/* The place of that term among all, or their count. */
static size_t find_within(const View *view, size_t index)
{
    size_t at = 0;
    for (; at < view->place_count; at++) {
        if (view->places[at].kind == PLACE_WITHIN && index-- == 0)
            break;
    }
    return at;
}

const char *view_shape_name(const View *view, size_t index)
{
    size_t at = find_within(view, index);
    return at < view->place_count ? view->places[at].name : NULL;
}

bool view_set_shape(View *view, size_t index, const char *wkt, GError **error)
{
    size_t at = find_within(view, index);
    if (at == view->place_count || view->places[at].shape)
        return fail(error, EINVAL, "there are more shapes than terms that name one");
    PlaceTerm *term = &view->places[at];
    term->shape = geometry_parse(span_of(wkt), error);
    if (term->shape)
        term->box = geometry_box(term->shape);
    return term->shape;
}
