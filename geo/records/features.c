/* Brackets and quotes are followed here only to find where each feature starts and ends. Jansson reads it. */
#include "geo/records/features.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/records/charset.h"
#include "geo/records/row.h"
#include "geo/spelling.h"

#include <inttypes.h>

#define MAX_FEATURE_MIB 32
#define RECORD_SEPARATOR '\x1e'
#define ID "id"
#define GEOMETRY "geometry"

typedef struct {
    Feed feed;
    Source source;
    const GPtrArray *names;
    GString *cell;
    uint64_t count;
    bool in_list; /* among the features of a collection */
    bool in_tail; /* among the collection's members after those */
} Features;

bool features_are_in(Span start)
{
    span_take_word(&start, BYTE_ORDER_MARK);
    while (start.size && (g_ascii_isspace(*start.data) || *start.data == RECORD_SEPARATOR))
        span_skip(&start, 1);
    const char *const signs[] = {"\"FeatureCollection\"", "\"Feature\"", "\"coordinates\""};
    for (size_t i = 0; start.size && *start.data == '{' && i < G_N_ELEMENTS(signs); i++) {
        if (memmem(start.data, start.size, signs[i], strlen(signs[i])))
            return true;
    }
    return false;
}

static bool refuse(const Features *features, const char *cause, GError **error)
{
    return fail(error, EINVAL, "feature %" PRIu64 " is not GeoJSON (%s): " ROW_REMEDY, features->count + 1,
                span_excerpt(span_of(cause)).text);
}

/* Where the object that `text` is `depth` deep in ends, or 0. With `*opens_list`, stops instead just inside
 * the list of a member "features", and leaves that set. */
static size_t find_end(Span text, size_t depth, bool *opens_list)
{
    bool wanted = *opens_list, named = false;
    *opens_list = false;
    for (size_t at = 0; at < text.size; at++) {
        char c = text.data[at];
        if (c == '"') {
            size_t start = at++;
            for (; at < text.size && text.data[at] != '"'; at++)
                at += text.data[at] == '\\';
            named = at < text.size &&
                    span_compare((Span){text.data + start, at - start}, span_of("\"features")) == 0;
        } else if (c == '{' || c == '[') {
            *opens_list = wanted && named && c == '[' && depth == 1;
            if (*opens_list)
                return at + 1;
            depth++;
        } else if ((c == '}' || c == ']') && --depth == 0) {
            return at + 1;
        }
    }
    return 0;
}

static bool take_object(Features *features, Span *object, GError **error)
{
    Source *source = &features->source;
    for (;;) {
        bool opens_list = !features->in_list && !features->in_tail;
        *object = (Span){source->window.data, find_end(source->window, features->in_tail, &opens_list)};
        if (object->size) {
            span_skip(&source->window, object->size);
            object->size = opens_list || features->in_tail ? 0 : object->size;
            features->in_list |= opens_list;
            features->in_tail = false;
            return true;
        }
        if (source_is_final(source))
            return refuse(features, "it is cut short", error);
        if (source->window.size > (size_t)MAX_FEATURE_MIB << 20)
            return refuse(features, "it is longer than " G_STRINGIFY(MAX_FEATURE_MIB) " MiB", error);
        if (!source_read(source, error))
            return false;
    }
}

/* Sets `*object` to the next feature, or leaves it empty at the end. */
static bool find_next(Features *features, Span *object, GError **error)
{
    Source *source = &features->source;
    Span *rest = &source->window;
    for (*object = span_of(""); !object->size;) {
        if (rest->size == 0 && source_is_final(source))
            return (!features->in_list && !features->in_tail) || refuse(features, "it is cut short", error);
        if (rest->size == 0) {
            if (!source_read(source, error))
                return false;
        } else if (features->in_tail || *rest->data == '{') {
            if (!take_object(features, object, error))
                return false;
        } else if (features->in_list && span_take(rest, ']')) {
            features->in_list = false;
            features->in_tail = true;
        } else if (g_ascii_isspace(*rest->data) || *rest->data == RECORD_SEPARATOR || *rest->data == ',') {
            span_skip(rest, 1);
        } else if (!span_take_word(rest, BYTE_ORDER_MARK)) {
            return refuse(features, "it is not an object", error);
        }
    }
    return true;
}

static json_t *load(Features *features, Span object, json_error_t *fault)
{
    if (!span_is_utf8(object) && charset_recode(object, g_string_truncate(features->cell, 0)))
        object = span_of_string(features->cell);
    json_t *json = json_loadb(object.data, object.size, JSON_ALLOW_NUL, fault);
    if (!json && json_error_code(fault) == json_error_numeric_overflow)
        return json_loadb(object.data, object.size, JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL, fault);
    return json;
}

/* Sets `*feature` to NULL at the end. A bare geometry is given as a feature. */
static bool read_next(Features *features, json_t **feature, GError **error)
{
    Span object;
    json_error_t fault;
    if (!find_next(features, &object, error))
        return false;
    if (object.size == 0)
        return true;
    *feature = load(features, object, &fault);
    if (!*feature)
        return refuse(features, fault.text, error);
    if (!json_object_get(*feature, GEOMETRY) && !json_object_get(*feature, "properties"))
        *feature = json_pack("{s:o}", GEOMETRY, *feature);
    return true;
}

static void clear(Feed *feed)
{
    source_clear(&((Features *)feed)->source);
    g_string_free(((Features *)feed)->cell, TRUE);
}

static void append_value(Features *features, const json_t *value, GString *out)
{
    if (json_is_string(value)) {
        csv_append(out, (Span){json_string_value(value), json_string_length(value)}, ',');
    } else if (json_is_real(value)) {
        number_append(out, json_real_value(value), false);
    } else if (value && !json_is_null(value)) {
        size_t flags = JSON_COMPACT | JSON_ENCODE_ANY, size = json_dumpb(value, NULL, 0, flags);
        json_dumpb(value, g_string_set_size(features->cell, size)->str, size, flags);
        csv_append(out, span_of_string(features->cell), ',');
    }
}

static bool step(Feed *feed, GString *into, size_t wanted G_GNUC_UNUSED, GError **error)
{
    Features *features = (Features *)feed;
    json_auto_t *feature = NULL;
    if (!read_next(features, &feature, error))
        return false;
    feed->ended = !feature;
    if (!feature)
        return true;
    const json_t *properties = json_object_get(feature, "properties");
    for (guint i = 0; i + 1 < features->names->len; i++) {
        const char *name = features->names->pdata[i];
        const json_t *value = json_object_get(properties, name);
        append_value(features, value || !g_str_equal(name, ID) ? value : json_object_get(feature, ID), into);
        g_string_append_c(into, ',');
    }
    const json_t *geometry = json_object_get(feature, GEOMETRY);
    g_autoptr(GError) cause = NULL;
    g_string_truncate(features->cell, 0);
    if (geometry && !json_is_null(geometry) && !spelling_json_to_wkt(geometry, features->cell, &cause))
        return refuse(features, cause->message, error);
    csv_append(into, span_of_string(features->cell), ',');
    g_string_append_c(into, '\n');
    features->count++;
    return true;
}

Feed *features_as_rows(Feed *text, const GPtrArray *names)
{
    Features features = {{.step = step, .clear = clear}, source_of(text), names, .cell = g_string_new(NULL)};
    return g_memdup2(&features, sizeof features);
}

static void add_name(GHashTable *seen, GPtrArray *names, const char *name)
{
    if (g_hash_table_contains(seen, name))
        return;
    g_ptr_array_add(names, g_strdup(name));
    g_hash_table_add(seen, names->pdata[names->len - 1]);
}

bool features_list_columns(Feed *text, GPtrArray *names, GError **error)
{
    g_autoptr(Feed) feed = features_as_rows(text, names);
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    for (Features *features = (Features *)feed;; features->count++) {
        json_auto_t *feature = NULL;
        if (!read_next(features, &feature, error))
            return false;
        if (!feature)
            break;
        if (json_object_get(feature, ID))
            add_name(seen, names, ID);
        json_t *properties = json_object_get(feature, "properties");
        for (void *item = json_object_iter(properties); item; item = json_object_iter_next(properties, item))
            add_name(seen, names, json_object_iter_key(item));
        if (names->len >= CSV_MAX_COLUMNS)
            return fail(error, EINVAL, "the features have more than %d properties between them: " ROW_REMEDY,
                        CSV_MAX_COLUMNS - 1);
    }
    g_ptr_array_add(names, g_strdup(g_hash_table_contains(seen, GEOMETRY) ? "wkt" : GEOMETRY));
    return true;
}
