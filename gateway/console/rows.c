/* Rows are taken from a view's GeoJSON, which has a feature on each line after the first, and gives every row
 * its place however its file spells that. */
#include "gateway/console/routes.h"

#include "base/error.h"
#include "base/io.h"
#include "geo/number.h"

/* A view is gathered whole, so a careless box could otherwise fill the gateway's disk. */
#define USUAL_BUDGET_BYTES (64 * MIB)
#define MAX_SHOWN_BYTES (2 * MIB)

enum {
    MAX_SHOWN_ROWS = 500
};

typedef struct {
    json_t *columns, *rows, *geometries;
    json_t *places; /* a column's name -> its place among them */
} Sheet;

static json_t *cell_json(json_t *value)
{
    if (!json_is_number(value))
        return json_incref(value);
    g_autoptr(GString) text = g_string_new(NULL);
    number_append(text, json_number_value(value), false);
    return json_string(text->str);
}

static bool add_row(const Sheet *sheet, const char *line, size_t size, GError **error)
{
    json_error_t problem;
    json_auto_t *feature =
        json_loadb(line, size, JSON_DISABLE_EOF_CHECK | JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL, &problem);
    if (!feature)
        return fail(error, EINVAL, "a row cannot be shown: %s", problem.text);
    json_t *properties = json_object_get(feature, "properties");
    json_t *row = json_array();
    for (void *each = json_object_iter(properties); each; each = json_object_iter_next(properties, each)) {
        const char *name = json_object_iter_key(each);
        if (!json_object_get(sheet->places, name)) {
            json_object_set_new(sheet->places, name,
                                json_integer((json_int_t)json_array_size(sheet->columns)));
            json_array_append_new(sheet->columns, json_string(name));
        }
        size_t place = (size_t)json_integer_value(json_object_get(sheet->places, name));
        while (json_array_size(row) <= place)
            json_array_append_new(row, json_null());
        json_array_set_new(row, place, cell_json(json_object_iter_value(each)));
    }
    json_array_append_new(sheet->rows, row);
    json_array_append(sheet->geometries, json_object_get(feature, "geometry"));
    return true;
}

static bool add_first_rows(const Sheet *sheet, const char *text, size_t size, GError **error)
{
    const char *end = memchr(text, '\n', size);
    while (end && json_array_size(sheet->rows) < MAX_SHOWN_ROWS) {
        const char *line = end + 1;
        end = memchr(line, '\n', size - (size_t)(line - text));
        if (end && *line == '{' && !add_row(sheet, line, (size_t)(end - line), error))
            return false;
    }
    return true;
}

static json_t *read_rows(const ViewResult *view, Arena *arena, GError **error)
{
    json_auto_t *places = json_object();
    Sheet sheet = {json_array(), json_array(), json_array(), places};
    json_auto_t *reply =
        json_pack("{so so so}", "columns", sheet.columns, "rows", sheet.rows, "geometries", sheet.geometries);
    char *piece = arena_alloc(arena, MAX_SHOWN_BYTES);
    json_int_t count = 0;
    char last = '\0';
    for (uint64_t offset = 0; offset < view->attr.size; offset += MAX_SHOWN_BYTES) {
        ssize_t size = view_result_read(view, piece, MAX_SHOWN_BYTES, offset, error);
        if (size < 0 || (!offset && !add_first_rows(&sheet, piece, (size_t)size, error)))
            return NULL;
        for (ssize_t i = 0; i < size; last = piece[i++])
            count += last == '\n' && piece[i] == '{';
    }
    json_object_set_new(reply, "count", json_integer(count));
    return json_incref(reply);
}

json_t *console_rows(Exchange *exchange, const Item *item, Arena *arena, GError **error)
{
    Client *client = exchange->visitor.client;
    Caller caller = tree_caller(&exchange->visitor);
    const char *terms = exchange_parameter(exchange, "terms", "+");
    int64_t budget = USUAL_BUDGET_BYTES;
    if (!exchange_number(exchange, "budget", 10, 0, INT64_MAX, &budget, error))
        return NULL;
    if (*terms != '+' || strchr(terms, '/')) {
        error_set(error, EINVAL, "terms=%s: the terms of a view start with '+', and have no '/'", terms);
        return NULL;
    }
    uint64_t dir = item_directory(item);
    g_autofree char *name = g_strconcat(S_ISDIR(item->attr.mode) ? "" : item->name, terms, ".geojson", NULL);
    g_autoptr(GArray) costs = g_array_new(FALSE, FALSE, sizeof(SiteCost));
    if (!views_explain(client, dir, name, &caller, costs, arena, error))
        return NULL;
    uint64_t cost = 0;
    for (unsigned i = 0; i < costs->len; i++)
        cost += g_array_index(costs, SiteCost, i).bytes_read;
    if (cost > (uint64_t)budget)
        return json_pack("{sI}", "costly_bytes", (json_int_t)cost);
    g_autoptr(GError) cause = NULL;
    g_autoptr(ViewResult) view = views_open(client, dir, name, &caller, &cause);
    if (view)
        return read_rows(view, arena, error);
    /* The cause names the file, which may be in a directory that the visitor cannot list. */
    if (error_is(cause, EACCES))
        error_set(error, EACCES, "Permission denied: the view covers files that %s may not read",
                  exchange->visitor.user->name);
    else
        error_move(error, &cause);
    return NULL;
}
