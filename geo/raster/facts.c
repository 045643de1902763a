#include "geo/raster/facts.h"

#include "geo/calendar.h"

#define FIRST_SATELLITE_YEAR 1957
#define LAST_LIKELY_YEAR 2099

static const char *const KEYS[] = {"width",      "height",     "bands",       "type",       "nodata",
                                   "band_names", "format",     "compression", "order",      "projection",
                                   "transform",  "resolution", "units",       "corners",    "center",
                                   "bbox",       "sensor",     "acquired",    "statistics", NULL};

/* 20200215 or 2020-02-15, and T104500 if that follows. */
static bool take_date(Span text, int64_t *time)
{
    CivilTime civil = {0};
    if (!calendar_take_number(&text, 4, 4, &civil.year))
        return false;
    bool dashed = span_take(&text, '-');
    if (!calendar_take_number(&text, 2, 2, &civil.month) || span_take(&text, '-') != dashed ||
        !calendar_take_number(&text, 2, 2, &civil.day) || span_digits(text) ||
        civil.year < FIRST_SATELLITE_YEAR || civil.year > LAST_LIKELY_YEAR)
        return false;
    CivilTime timed = civil;
    return (span_take(&text, 'T') && calendar_take_number(&text, 2, 2, &timed.hour) &&
            calendar_take_number(&text, 2, 2, &timed.minute) &&
            calendar_take_number(&text, 2, 2, &timed.second) && calendar_time(&timed, time)) ||
           calendar_time(&civil, time);
}

int64_t facts_time(const Scene *scene, const char *name)
{
    const json_t *stated = json_object_get(scene->json, "acquired_us");
    int64_t time = TIME_NONE;
    for (const char *at = name; !stated && *at; at++)
        if ((at == name || !g_ascii_isdigit(at[-1])) && take_date(span_of(at), &time))
            return time;
    stated = stated ? stated : json_object_get(scene->json, "made_us");
    return stated ? json_integer_value(stated) : TIME_NONE;
}

bool facts_match(const Scene *scene, const char *name, const View *view)
{
    int64_t time = facts_time(scene, name);
    if (!view_may_hold_times(view, time, time))
        return false;
    GeoBox box = scene->box;
    if (geo_box_is_empty(box) || box.west <= box.east)
        return view_may_hold_box(view, box);
    return view_may_hold_box(view, (GeoBox){box.west, box.south, 180, box.north}) ||
           view_may_hold_box(view, (GeoBox){-180, box.south, box.east, box.north});
}

/* A member of each band, if any band has it. */
static json_t *list_bands(const Scene *scene, const char *key)
{
    json_auto_t *list = json_array();
    bool any = false;
    for (uint32_t band = 0; band < scene->bands; band++) {
        const json_t *value = json_object_get(scene_band(scene, band), key);
        json_array_append_new(list, value ? json_deep_copy(value) : json_null());
        any |= value != NULL;
    }
    return any ? json_incref(list) : NULL;
}

static json_t *time_fact(int64_t time)
{
    g_autoptr(GDateTime) date = time == TIME_NONE ? NULL : g_date_time_new_from_unix_utc(time / SECOND_US);
    g_autofree char *text = date ? g_date_time_format_iso8601(date) : NULL;
    return json_string(text);
}

json_t *facts_list(const Scene *scene, const char *name)
{
    const double *t = scene->transform;
    json_auto_t *derived = json_pack(
        "{s:i, s:o*, s:o*, s:o*, s:o*, s:o*}", "bands", (int)scene->bands, "nodata",
        json_deep_copy(json_object_get(scene_band(scene, 0), "nodata")), "band_names",
        list_bands(scene, "name"), "resolution",
        scene->has_transform ? json_pack("[ff]", hypot(t[1], t[4]), hypot(t[2], t[5])) : NULL, "acquired",
        time_fact(facts_time(scene, name)), "statistics", list_bands(scene, "statistics"));
    json_t *facts = json_object();
    for (const char *const *key = KEYS; *key; key++) {
        const json_t *fact = json_object_get(derived, *key);
        if (fact || (fact = json_object_get(scene->json, *key)))
            json_object_set_new(facts, *key, json_deep_copy(fact));
    }
    return facts;
}

bool facts_include(const char *key)
{
    return g_strv_contains(KEYS, key);
}

char *facts_text(const json_t *fact)
{
    return json_is_string(fact) ? g_strdup(json_string_value(fact))
                                : json_dumps(fact, JSON_ENCODE_ANY | JSON_REAL_PRECISION(15));
}
