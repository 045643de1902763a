/* atlasctl describe and find. */
#include "cli/commands/describe.h"

#include "base/error.h"
#include "cli/output.h"
#include "geo/calendar.h"
#include "geo/cf_time.h"
#include "geo/raster/facts.h"
#include "geo/records/table.h"
#include "proto/segment.h"

static char *bbox_option, *time_option;

static void add_tally(Tally *total, const Tally *part)
{
    uint64_t shown = MIN(part->count, TALLY_LINES);
    for (size_t i = 0; i < shown; i++)
        tally_add(total, part->lines[i]);
    total->count += part->count - shown;
}

/* Of all the rows of a table. */
static Segment total_of(const Atlas__ViewFile *file)
{
    Segment total = {.box = GEO_BOX_EMPTY, .time_min = INT64_MAX, .time_max = INT64_MIN};
    for (size_t i = 0; i < file->n_segments; i++) {
        Segment segment = segment_from_wire(file->segments[i]);
        total.rows += segment.rows;
        add_tally(&total.unplaced, &segment.unplaced);
        add_tally(&total.untimed, &segment.untimed);
        add_tally(&total.mended, &segment.mended);
        geo_box_widen(&total.box, segment.box);
        total.time_min = MIN(total.time_min, segment.time_min);
        total.time_max = MAX(total.time_max, segment.time_max);
    }
    return total;
}

static json_t *tally_json(const Tally *tally)
{
    json_t *lines = json_array();
    for (size_t i = 0; i < MIN(tally->count, TALLY_LINES); i++)
        json_array_append_new(lines, json_integer((json_int_t)tally->lines[i]));
    return json_pack("{s:I, s:o}", "count", (json_int_t)tally->count, "lines", lines);
}

static json_t *time_json(int64_t time_us)
{
    g_autoptr(GString) text = g_string_new(NULL);
    cf_append_time(time_us, text);
    return json_string(text->str);
}

static json_t *rows_json(const Atlas__ViewFile *file)
{
    Segment total = total_of(file);
    json_t *json = json_pack("{s:I, s:o, s:o, s:o}", "rows", (json_int_t)total.rows, "no_position",
                             tally_json(&total.unplaced), "no_time", tally_json(&total.untimed), "not_utf8",
                             tally_json(&total.mended));
    if (total.box.south <= total.box.north)
        json_object_set_new(
            json, "bbox",
            json_pack("[ffff]", total.box.west, total.box.south, total.box.east, total.box.north));
    if (total.time_min <= total.time_max)
        json_object_set_new(json, "period",
                            json_pack("[oo]", time_json(total.time_min), time_json(total.time_max)));
    return json;
}

static bool is_raster(const Atlas__ViewFile *file)
{
    return file->source->hints && *file->source->hints->access;
}

Scene *describe_scene(const Atlas__ViewPlan *plan, const Atlas__ViewFile *file, GError **error)
{
    return scene_load(plan->tables[file->table - 1].data, plan->tables[file->table - 1].len, error);
}

static const char *state_of(const Atlas__ViewFile *file, bool unorganized)
{
    switch (file->code) {
    case 0:
        return unorganized ? "not organised yet" : "organised";
    case ENODATA:
        return is_raster(file) ? "not a raster" : "not a table";
    case ECANCELED:
        return "ignored";
    default:
        return "unreadable";
    }
}

static json_t *file_json(const Atlas__ViewPlan *plan, const Atlas__ViewFile *file, const char *dir,
                         bool unorganized, GError **error)
{
    const ProtobufCBinaryData *saved = file->code ? NULL : &plan->tables[file->table - 1];
    g_autoptr(Scene) scene = saved && is_raster(file) ? describe_scene(plan, file, error) : NULL;
    g_autoptr(Table) table = saved && !is_raster(file) ? table_load(saved->data, saved->len, error) : NULL;
    if (saved && !table && !scene)
        return NULL;
    g_autofree char *path = g_build_filename(dir, bytes_text(file->path), NULL);
    json_t *json = json_pack("{s:o, s:I, s:s}", "path", output_text(path), "bytes",
                             (json_int_t)file->source->size, "state", state_of(file, unorganized));
    json_object_update_new(json, table   ? table_describe(table)
                                 : scene ? facts_list(scene, bytes_text(file->source->name))
                                         : json_pack("{s:o}", "why", output_text(file->problem)));
    if (table)
        json_object_update_new(json, rows_json(file));
    return json;
}

/* The items of a list, or one value, as text. */
static void append_value(GString *text, const json_t *value)
{
    for (size_t i = 0; i < (json_is_array(value) ? json_array_size(value) : 1); i++) {
        const json_t *item = json_is_array(value) ? json_array_get(value, i) : value;
        g_string_append(text, i ? ", " : "");
        if (json_is_string(item))
            g_string_append_printf(text, strlen(json_string_value(item)) == 1 ? "'%s'" : "%s",
                                   json_string_value(item));
        else if (json_is_number(item))
            g_string_append_printf(text, "%.*g", json_is_real(item) ? 7 : 17, json_number_value(item));
        else
            g_string_append(text, "yes");
    }
}

static void append_tally(GString *text, const json_t *tally)
{
    json_int_t count = json_integer_value(json_object_get(tally, "count"));
    if (!count)
        return;
    g_string_append_printf(text, "%lld %s ", count, count == 1 ? "row, on line" : "rows, on lines");
    append_value(text, json_object_get(tally, "lines"));
    g_string_append(text, count > TALLY_LINES ? " and later" : "");
}

static void print_scene(json_t *file)
{
    Grid *grid = grid_new();
    for (void *fact = json_object_iter(file); fact; fact = json_object_iter_next(file, fact)) {
        const char *key = json_object_iter_key(fact);
        const json_t *value = json_object_iter_value(fact);
        bool by_band = g_str_equal(key, "statistics");
        for (size_t i = 0; facts_include(key) && i < (by_band ? json_array_size(value) : 1); i++) {
            g_autofree char *text = facts_text(by_band ? json_array_get(value, i) : value);
            /* The name that WKT starts with says enough. */
            const char *name = g_str_equal(key, "projection") ? strchr(text, '"') : NULL;
            grid_add(grid, "", by_band ? output_format("band %zu", i + 1) : key,
                     name ? output_format("%.*s", (int)strcspn(name + 1, "\""), name + 1) : text, NULL);
        }
    }
    grid_print(grid);
}

static void print_file(json_t *file)
{
    static const char *const LABELS[][2] = {{"form", "form"},
                                            {"gzip", "gzip"},
                                            {"encoding", "encoding"},
                                            {"separator", "separator"},
                                            {"decimal_mark", "decimal mark"},
                                            {"first_line", "rows from line"},
                                            {"columns", "columns"},
                                            {"lat", "latitude"},
                                            {"lon", "longitude"},
                                            {"geometry", "geometry"},
                                            {"time", "time"},
                                            {"time_format", "time format"},
                                            {"date_order", "dates"},
                                            {"remark", "note"},
                                            {"rows", "rows"},
                                            {"bbox", "W, S, E, N"},
                                            {"period", "first, last"},
                                            {"no_position", "no position"},
                                            {"no_time", "no time"},
                                            {"not_utf8", "read as Windows-1252"}};
    const char *why = json_string_value(json_object_get(file, "why"));
    output_line("%s: %s%s%s", json_string_value(json_object_get(file, "path")),
                json_string_value(json_object_get(file, "state")), why ? ": " : "", why ? why : "");
    if (json_object_get(file, "order")) {
        print_scene(file);
        return;
    }
    Grid *grid = grid_new();
    for (size_t i = 0; i < G_N_ELEMENTS(LABELS); i++) {
        const json_t *value = json_object_get(file, LABELS[i][0]);
        g_autoptr(GString) text = g_string_new(NULL);
        if (value && !json_is_false(value))
            (json_is_object(value) ? append_tally : append_value)(text, value);
        if (text->len)
            grid_add(grid, "", LABELS[i][1], text->str, NULL);
    }
    grid_print(grid);
}

bool describe_path(Invocation *invocation, const char *given, Description how, Described *described,
                   GError **error)
{
    const char *path = command_path(invocation, given, error);
    Client *client = path ? command_client(invocation, error) : NULL;
    Attr subject = {0};
    if (!client || !names_resolve(client, path, &subject, error))
        return false;
    bool of_tree = S_ISDIR(subject.mode);
    if (!of_tree && !S_ISREG(subject.mode))
        return fail(error, EINVAL, "%s is neither a file nor a directory", path);
    described->dir = of_tree ? path : arena_take(invocation->arena, g_path_get_dirname(path));
    described->of_tree = of_tree;
    if (!of_tree && !names_resolve(client, described->dir, &subject, error))
        return false;
    Caller caller = command_caller(invocation->arena);
    described->plan = views_describe(client, subject.ino, of_tree ? "" : strrchr(path, '/') + 1, &caller, how,
                                     &described->unorganized, invocation->arena, error);
    return described->plan || fail_prefix(error, "%s", path);
}

static bool report(const Invocation *invocation, const Described *described, GError **error)
{
    const Atlas__ViewPlan *plan = described->plan;
    const char *dir = described->dir;
    json_auto_t *files = json_array();
    for (size_t i = 0; i < plan->n_files; i++)
        if (json_array_append_new(
                files, file_json(plan, plan->files[i], dir, described->unorganized[i], error)) != 0)
            return fail_prefix(error, "%s", bytes_text(plan->files[i]->path));
    if (invocation->json)
        output_json(json_pack("{s:O}", "files", files));
    else if (!plan->n_files)
        output_line("%s has no files", dir);
    for (size_t i = 0; !invocation->json && i < plan->n_files; i++)
        print_file(json_array_get(files, i));
    return true;
}

static bool run_describe(Invocation *invocation, GError **error)
{
    Described described;
    return describe_path(invocation, invocation->args[0], (Description){0}, &described, error) &&
           report(invocation, &described, error);
}

static bool add_term(GString *terms, const char *key, const char *value, GError **error)
{
    if (!value)
        return true;
    g_autofree char *escaped = g_uri_escape_string(value, ",:", FALSE);
    g_autofree char *term = g_strdup_printf("+%s=%s", key, escaped);
    g_autoptr(GError) cause = NULL;
    g_autoptr(View) view = view_parse(term, &cause);
    g_string_append(terms, term);
    return view || fail_misuse(error, "--%s: %s", key, cause->message);
}

static bool has_rows_there(const Atlas__ViewFile *file, const View *view)
{
    int64_t from = 0, to = 0;
    for (size_t i = 0; i < file->n_segments; i++) {
        Segment segment = segment_from_wire(file->segments[i]);
        if (view_may_hold_box(view, segment.box) &&
            (!view_times(view, &from, &to) || MAX(from, segment.time_min) <= MIN(to, segment.time_max)))
            return true;
    }
    return false;
}

static json_t *match_json(const char *path, const char *kind, Segment extent)
{
    GeoBox box = extent.box;
    return json_pack("{s:o, s:s, s:o*, s:o*}", "path", output_text(path), "kind", kind, "bbox",
                     geo_box_is_empty(box) ? NULL
                                           : json_pack("[ffff]", box.west, box.south, box.east, box.north),
                     "period",
                     extent.time_min > extent.time_max || extent.time_min == TIME_NONE
                         ? NULL
                         : json_pack("[oo]", time_json(extent.time_min), time_json(extent.time_max)));
}

/* NULL, with no error, if the file does not match. */
static json_t *judge(const Atlas__ViewPlan *plan, const Atlas__ViewFile *file, const char *path,
                     const View *view, GError **error)
{
    if (file->code) {
        if (file->code != ENODATA)
            error_set(error, file->code, "%s", file->problem);
        return NULL;
    }
    if (!is_raster(file))
        return has_rows_there(file, view) ? match_json(path, "records", total_of(file)) : NULL;
    g_autoptr(Scene) scene = describe_scene(plan, file, error);
    const char *name = bytes_text(file->source->name);
    if (!scene || !facts_match(scene, name, view))
        return NULL;
    int64_t time = facts_time(scene, name);
    return match_json(path, "raster", (Segment){.box = scene->box, .time_min = time, .time_max = time});
}

static bool run_find(Invocation *invocation, GError **error)
{
    g_autoptr(GString) terms = g_string_new(NULL);
    if (!add_term(terms, "bbox", bbox_option, error) || !add_term(terms, "time", time_option, error))
        return false;
    g_string_append(terms, terms->len ? ".csv" : "+.csv");
    g_autoptr(View) view = view_parse(terms->str, error);
    Described described;
    if (!view ||
        !describe_path(invocation, invocation->args[0], (Description){.find = terms->str}, &described, error))
        return false;
    json_auto_t *matches = json_array();
    size_t failures = 0;
    for (size_t i = 0; i < described.plan->n_files; i++) {
        const Atlas__ViewFile *file = described.plan->files[i];
        g_autofree char *path = g_build_filename(described.dir, bytes_text(file->path), NULL);
        g_autoptr(GError) cause = NULL;
        if (json_array_append_new(matches, judge(described.plan, file, path, view, &cause)) == 0 &&
            !invocation->json)
            output_line("%s", path);
        if (cause)
            output_note("%s: %s", path, cause->message);
        failures += cause != NULL;
    }
    if (invocation->json)
        output_json(json_pack("{s:O}", "files", matches));
    return !failures ||
           fail(error, EIO, "%zu %s could not be read", failures, failures == 1 ? "file" : "files");
}

const Command command_describe = {
    "describe",
    "PATH",
    "Show how each file of records or raster is read, and what was found in it",
    "A file that is not organised yet is read for it, where it lies. If something was detected wrongly, or "
    "cannot be "
    "told,\nset the policy key lat, lon, geometry, time, time_format, encoding or variables.\n\n"
    "  atlasctl -f fed describe /quakes",
    .arguments = {1, 1},
    .run = run_describe,
};

const Command command_find = {
    "find",
    "PATH [--bbox W,S,E,N] [--time A..B]",
    "List the scenes and the files of records that cover a place and a time",
    "A file covers what lies inside its extent. Both options are written as in a view.\n\n"
    "  atlasctl -f fed find /scenes --bbox -35,-8.1,-34.8,-7.9 --time 2020-02",
    .arguments = {1, 1},
    .options = OPTIONS(OPTION("bbox", STRING, &bbox_option, "In WGS 84", "W,S,E,N"),
                       OPTION("time", STRING, &time_option, "A period, or from A up to B, in UTC", "A..B")),
    .run = run_find,
};
