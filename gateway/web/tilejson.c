/* TileJSON 3.0.0 for a directory with layout=tiles, from its names and from what an MBTiles file said. */
#include "gateway/web/pages.h"

#include "base/error.h"
#include "client/namespace/places.h"
#include "client/namespace/xattrs.h"
#include "gateway/web/admission.h"
#include "geo/tiles.h"

#define METADATA_PREFIX "user.mbtiles."

enum {
    MAX_ZOOM_NAMES = 1000,
    /* Bounds are taken from the highest zoom that is no larger than this each way. */
    MAX_SURVEYED_SIDE = 64
};

typedef struct {
    const Visitor *visitor;
    bool is_tms;
    uint32_t min_zoom, max_zoom;
    char *ending; /* of the first tile; NULL while there is none */
    bool is_bounded;
    GeoBox bounds;
} Survey;

/* Returns whether it saw every tile of the column. */
static bool survey_column(Survey *survey, const Item *zoom, const Item *column, GeoBox *box)
{
    g_autoptr(GArray) files = items_new();
    bool more = false;
    if (!S_ISDIR(column->attr.mode) ||
        !tree_list(survey->visitor, column, "", MAX_SURVEYED_SIDE, files, &more, NULL))
        return true;
    for (unsigned i = 0; i < files->len; i++) {
        const char *name = g_array_index(files, Item, i).name;
        Tile tile;
        if (!tile_parse(zoom->name, column->name, name, &tile))
            continue;
        if (!survey->ending)
            survey->ending = g_strdup(tile_parse_row(name, &(uint32_t){0}));
        geo_box_widen(box, tile_bounds(survey->is_tms ? tile_flip(tile) : tile));
    }
    return !more;
}

static void survey_zoom(Survey *survey, const Item *zoom)
{
    g_autoptr(GArray) columns = items_new();
    GeoBox box = {.west = 180, .south = 90, .east = -180, .north = -90};
    bool more = false;
    if (!tree_list(survey->visitor, zoom, "", MAX_SURVEYED_SIDE, columns, &more, NULL))
        return;
    for (unsigned i = 0; i < columns->len && (!more || !survey->ending); i++)
        more |= !survey_column(survey, zoom, &g_array_index(columns, Item, i), &box);
    survey->is_bounded = !more && box.south < box.north;
    survey->bounds = box;
}

static bool survey_tiles(Survey *survey, const Item *dir, GError **error)
{
    g_autoptr(GArray) items = items_new();
    const Item *zooms[TILE_MAX_ZOOM + 1] = {0};
    if (!tree_list(survey->visitor, dir, "", MAX_ZOOM_NAMES, items, &(bool){false}, error))
        return false;
    for (unsigned i = 0; i < items->len; i++) {
        const Item *item = &g_array_index(items, Item, i);
        uint32_t zoom = 0;
        if (!S_ISDIR(item->attr.mode) || !tile_parse_number(item->name, &zoom) || zoom > TILE_MAX_ZOOM)
            continue;
        zooms[zoom] = item;
        survey->min_zoom = MIN(survey->min_zoom, zoom);
        survey->max_zoom = MAX(survey->max_zoom, zoom);
    }
    for (int zoom = TILE_MAX_ZOOM; zoom >= 0 && !survey->is_bounded; zoom--)
        if (zooms[zoom])
            survey_zoom(survey, zooms[zoom]);
    return survey->ending || fail(error, ENOENT, "%s has no tiles named z/x/y.ext", dir->path);
}

static char *metadata(const Visitor *visitor, const Item *dir, const char *key)
{
    g_autofree char *name = g_strconcat(METADATA_PREFIX, key, NULL);
    g_autoptr(GBytes) value = xattrs_get(visitor->client, dir->attr.ino, name, NULL);
    return value ? g_strndup(g_bytes_get_data(value, NULL), g_bytes_get_size(value)) : NULL;
}

/* MBTiles has numbers with commas between them. */
static void add_numbers(json_t *tiles, const char *key, const char *text, size_t count)
{
    g_autofree char *list = text ? g_strconcat("[", text, "]", NULL) : NULL;
    json_auto_t *numbers = list ? json_loads(list, 0, NULL) : NULL;
    size_t good = 0;
    while (json_is_number(json_array_get(numbers, good)))
        good++;
    if (good == count && json_array_size(numbers) == count)
        json_object_set(tiles, key, numbers);
}

static void add_metadata(const Visitor *visitor, const Item *dir, json_t *tiles)
{
    static const char *const texts[] = {"name", "description", "attribution"};
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++) {
        g_autofree char *text = metadata(visitor, dir, texts[i]);
        if (text)
            json_object_set_new(tiles, texts[i], json_text(text));
    }
    g_autofree char *bounds = metadata(visitor, dir, "bounds");
    g_autofree char *center = metadata(visitor, dir, "center");
    g_autofree char *text = metadata(visitor, dir, "json");
    json_auto_t *more = text ? json_loads(text, 0, NULL) : NULL;
    add_numbers(tiles, "bounds", bounds, 4);
    add_numbers(tiles, "center", center, 3);
    if (json_is_array(json_object_get(more, "vector_layers")))
        json_object_set(tiles, "vector_layers", json_object_get(more, "vector_layers"));
}

/* A map fetches its tiles with whatever got it this. */
static char *template_of(Exchange *exchange, const Item *dir, const char *ending)
{
    g_autofree char *base = exchange_url(exchange, dir->path);
    g_autofree char *escaped = url_escape(ending);
    const char *token = admission_query_token(exchange);
    g_autofree char *escaped_token = token ? url_escape(token) : NULL;
    return g_strconcat(base, "{z}/{x}/{y}", escaped, token ? "?token=" : NULL, escaped_token, NULL);
}

bool tilejson_answer(Exchange *exchange, GError **error)
{
    const Visitor *visitor = &exchange->visitor;
    g_autofree char *path = g_strndup(exchange->path, strlen(exchange->path) - strlen(TILEJSON_NAME));
    g_auto(Item) dir = {0};
    g_autoptr(Arena) arena = arena_new();
    Policy policy = policy_defaults();
    if (!tree_open(visitor, path, &dir, error) ||
        (S_ISDIR(dir.attr.mode) && !places_policy(visitor->client, dir.attr.ino, &policy, arena, error)))
        return false;
    if (!policy_has_tiles(&policy))
        return fail(error, ENOENT, "File does not exist: %s, and its directory lacks layout=tiles",
                    exchange->path);
    Survey survey = {visitor, policy_is_tms(&policy), .min_zoom = TILE_MAX_ZOOM};
    bool found = survey_tiles(&survey, &dir, error);
    g_autofree char *ending = survey.ending;
    if (!found)
        return false;
    g_autofree char *template = template_of(exchange, &dir, ending);
    json_t *tiles = json_pack("{ss so s[s] ss si si}", "tilejson", "3.0.0", "name", json_text(dir.name),
                              "tiles", template, "scheme", survey.is_tms ? "tms" : "xyz", "minzoom",
                              (int)survey.min_zoom, "maxzoom", (int)survey.max_zoom);
    GeoBox box = survey.bounds;
    if (survey.is_bounded)
        json_object_set_new(tiles, "bounds", json_pack("[ffff]", box.west, box.south, box.east, box.north));
    add_metadata(visitor, &dir, tiles);
    return exchange_answer_json(exchange, tiles);
}
