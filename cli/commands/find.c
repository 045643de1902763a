/* atlasctl find. */
#include "base/error.h"
#include "cli/commands/describe.h"
#include "cli/output.h"
#include "geo/calendar.h"
#include "geo/raster/facts.h"
#include "proto/segment.h"

static char *bbox_option, *time_option;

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
                         : json_pack("[oo]", describe_time(extent.time_min), describe_time(extent.time_max)));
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
    if (!describe_is_raster(file))
        return has_rows_there(file, view) ? match_json(path, "records", describe_total(file)) : NULL;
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

const Command command_find = {
    "find",
    "PATH [--bbox W,S,E,N] [--time A..B]",
    "List the scenes and the files of records that cover a place and a time",
    "A file covers what lies inside its extent. Both options are written as in a view.\n\n"
    "  atlasctl -f fed find /scenes --bbox -35,-8.1,-34.8,-7.9 --time 2020-02",
    .arguments = {1, 1},
    .options = OPTIONS(OPTION("bbox", STRING, &bbox_option, "In WGS 84", "W,S,E,N"),
                       OPTION("time", STRING, &time_option, "A period, or from A up to B, in UTC", "A..B")),
    .run = run_find};
