#include "geo/raster/selection.h"

#include "base/error.h"
#include "geo/raster/ground.h"

#define BOX_STEPS 64
/* An edge that rounding has put this far into a pixel does not take that pixel in. */
#define SLIVER 1e-6

typedef struct {
    PixelRange columns, lines;
} Window;

/* As strverscmp(), but B2 also comes before B03. */
static int compare_names(const char *a, const char *b)
{
    while (*a && *b) {
        if (g_ascii_isdigit(*a) && g_ascii_isdigit(*b)) {
            char *rest_a = NULL, *rest_b = NULL;
            guint64 first = g_ascii_strtoull(a, &rest_a, 10), second = g_ascii_strtoull(b, &rest_b, 10);
            if (first != second)
                return first < second ? -1 : 1;
            a = rest_a;
            b = rest_b;
        } else if (*a == *b) {
            a++;
            b++;
        } else {
            break;
        }
    }
    return (unsigned char)*a - (unsigned char)*b;
}

static int compare_picks(const void *a, const void *b, void *layers)
{
    return compare_names(((const Layer *)layers)[((const Pick *)a)->layer].name,
                         ((const Layer *)layers)[((const Pick *)b)->layer].name);
}

/* A band is named by its description or, if it has a file to itself, by the last words of that file's name.
 */
static bool is_named(const Pick *pick, const char *file, const char *wanted)
{
    if (g_ascii_strcasecmp(scene_text(scene_band(pick->scene, pick->band), "name"), wanted) == 0)
        return true;
    const char *dot = strrchr(file, '.');
    size_t length = dot ? (size_t)(dot - file) : strlen(file), size = strlen(wanted);
    return pick->scene->bands == 1 && length >= size &&
           g_ascii_strncasecmp(file + length - size, wanted, size) == 0 &&
           (length == size || !g_ascii_isalnum(file[length - size - 1]));
}

static bool find_band(const GArray *all, const Layer *layers, const char *wanted, Pick *pick, GError **error)
{
    gint64 number = 0;
    if (g_ascii_string_to_signed(wanted, 10, G_MININT64, G_MAXINT64, &number, NULL)) {
        if (number < 1 || number > all->len)
            return fail(error, EINVAL, "there is no band %s: the scene has bands 1 to %u", wanted, all->len);
        *pick = g_array_index(all, Pick, number - 1);
        return true;
    }
    unsigned matches = 0;
    for (const Pick *each = (const Pick *)all->data; each < (const Pick *)all->data + all->len; each++)
        if (is_named(each, layers[each->layer].name, wanted) && !matches++)
            *pick = *each;
    return matches == 1 || fail(error, EINVAL, "%s band is named \"%s\": the scene has bands 1 to %u",
                                matches ? "more than one" : "no", wanted, all->len);
}

static bool pick_bands(Selection *selection, GStrv wanted, const Layer *layers, size_t count, GError **error)
{
    g_autoptr(GArray) all = g_array_new(FALSE, FALSE, sizeof(Pick));
    for (uint32_t layer = 0; layer < count; layer++)
        for (uint32_t band = 0; band < layers[layer].scene->bands; band++)
            g_array_append_vals(all, &(Pick){layer, layers[layer].scene, band}, 1);
    g_array_sort_with_data(all, compare_picks, (void *)layers);
    selection->count = wanted ? g_strv_length(wanted) : all->len;
    if (!all->len || !selection->count || selection->count > SCENE_MAX_BANDS)
        return all->len ? fail(error, EINVAL, "a view has 1 to %d bands", SCENE_MAX_BANDS)
                        : fail(error, EINVAL, "there is no raster here");
    Pick *picks = selection->picks = g_new0(Pick, selection->count);
    for (uint32_t i = 0; i < selection->count; i++) {
        if (!wanted)
            picks[i] = g_array_index(all, Pick, i);
        else if (!find_band(all, layers, wanted[i], &picks[i], error))
            return false;
        bool same_type = picks[i].scene->type == picks->scene->type;
        if (picks[i].scene != picks->scene &&
            (!same_type || !scene_shares_grid(picks[i].scene, picks->scene)))
            return fail(error, EINVAL,
                        "%s and %s differ in %s: choose bands that agree, or take a view of one file",
                        layers[picks->layer].name, layers[picks[i].layer].name,
                        same_type ? "size, place or projection" : "their type of sample");
    }
    selection->scene = picks->scene;
    return true;
}

/* Every pixel of an axis that a stretch touches. */
static PixelRange cover(double low, double high, uint32_t size)
{
    if (!(low <= size + SLIVER && high >= -SLIVER))
        return (PixelRange){0, 0};
    int64_t first = (int64_t)fmin(fmax(floor(low + SLIVER), 0), size - 1);
    return (PixelRange){first, MAX((int64_t)fmin(ceil(high - SLIVER), size), first + 1)};
}

static Window cover_bounds(GeoBox pixels, const Scene *scene)
{
    return (Window){cover(pixels.west, pixels.east, scene->width),
                    cover(pixels.south, pixels.north, scene->height)};
}

static bool is_empty(Window window)
{
    return window.columns.first >= window.columns.end || window.lines.first >= window.lines.end;
}

static bool cover_piece(const Scene *scene, GeoBox piece, Window *window, GError **error)
{
    size_t count = (size_t)(BOX_STEPS + 1) * (BOX_STEPS + 1);
    g_autofree double *points = g_new(double, 2 * count);
    ground_mesh(piece, BOX_STEPS, points);
    if (!ground_to_pixels(scene, points, count, error))
        return false;
    GeoBox bounds = GEO_BOX_EMPTY;
    for (const double *point = points; point < points + 2 * count; point += 2)
        if (isfinite(point[0]))
            geo_box_widen(&bounds, (GeoBox){point[0], point[1], point[0], point[1]});
    *window = cover_bounds(bounds, scene);
    return true;
}

/* A box may meet the scene in two pieces, with 180° or the scene's own seam between them. */
static bool cover_box(const Scene *scene, GeoBox box, Window *window, GError **error)
{
    GeoBox frame;
    if (!ground_frame(scene, &frame, error))
        return false;
    box.east += box.west > box.east ? 360 : 0;
    *window = (Window){0};
    for (int turn = -2; turn <= 1; turn++) {
        GeoBox piece = {fmax(box.west + 360 * turn, frame.west), fmax(box.south, frame.south),
                        fmin(box.east + 360 * turn, frame.east), fmin(box.north, frame.north)};
        Window part = {0};
        bool only_touches = piece.west == piece.east && box.west < box.east;
        if (piece.west <= piece.east && !only_touches && !geo_box_is_empty(piece) &&
            !cover_piece(scene, piece, &part, error))
            return false;
        if (is_empty(part) || is_empty(*window)) {
            *window = is_empty(part) ? *window : part;
            continue;
        }
        PixelRange left = window->columns, right = part.columns;
        window->columns = ground_wraps(scene) && left.end < right.first
                              ? (PixelRange){right.first, left.end + scene->width}
                              : (PixelRange){MIN(left.first, right.first), MAX(left.end, right.end)};
        window->lines =
            (PixelRange){MIN(window->lines.first, part.lines.first), MAX(window->lines.end, part.lines.end)};
    }
    GeoBox own = scene->box;
    return !is_empty(*window) ||
           fail(error, EINVAL, "the box lies outside the scene, which covers %.4f,%.4f,%.4f,%.4f", own.west,
                own.south, own.east, own.north);
}

static Window intersect(Window a, Window b)
{
    return (Window){{MAX(a.columns.first, b.columns.first), MIN(a.columns.end, b.columns.end)},
                    {MAX(a.lines.first, b.lines.first), MIN(a.lines.end, b.lines.end)}};
}

static bool check_named(const RasterRequest *request, const Scene *scene, GError **error)
{
    int64_t drift = request->slant ? request->slant * (request->lines.end - request->lines.first - 1) : 0;
    PixelRange columns = {MIN(request->named[0].first, request->columns.first + drift),
                          request->named[0].end + MAX(drift, 0)};
    return (columns.first >= 0 && columns.end <= scene->width && request->named[1].first >= 0 &&
            request->named[1].end <= scene->height) ||
           fail(error, EINVAL, "it reaches outside the scene, which has columns 0 to %u and lines 0 to %u",
                scene->width - 1, scene->height - 1);
}

static bool find_window(Selection *selection, const RasterRequest *request, const char *shape, Window *window,
                        GError **error)
{
    const Scene *scene = selection->scene;
    *window = (Window){{0, scene->width}, {0, scene->height}};
    if (!check_named(request, scene, error) ||
        (!geo_box_is_empty(request->box) && !cover_box(scene, request->box, window, error)))
        return false;
    if (request->polygon)
        selection->outline =
            outline_of_points((const double *)request->polygon->data, request->polygon->len / 2);
    if (shape && !(selection->outline = outline_of_shape(scene, shape, error)))
        return false;
    Window inside = selection->outline ? cover_bounds(outline_bounds(selection->outline), scene) : *window;
    if (is_empty(inside))
        return fail(error, EINVAL, "the polygon lies outside the scene");
    /* Beside the seam, the polygon only masks. */
    inside.columns = window->columns.end > scene->width ? window->columns : inside.columns;
    if (window->columns.end > scene->width && request->named[0].end)
        return fail(error, EINVAL, "a box across the scene's seam goes with no window and no columns");
    *window = intersect(intersect(*window, inside), (Window){request->columns, request->lines});
    return !is_empty(*window) || fail(error, EINVAL, "its terms have no pixel in common");
}

bool selection_make(Selection *selection, const RasterRequest *request, const Layer *layers, size_t count,
                    const char *shape, GError **error)
{
    Window window;
    if (!pick_bands(selection, request->bands, layers, count, error) ||
        !find_window(selection, request, shape, &window, error))
        return false;
    uint32_t scale = request->scale;
    uint32_t column = bricking_samples_below((uint32_t)window.columns.first, scale);
    uint32_t line = bricking_samples_below((uint32_t)window.lines.first, scale);
    selection->cutout = (Cutout){column * scale + scale / 2,
                                 line * scale + scale / 2,
                                 bricking_samples_below((uint32_t)window.columns.end, scale) - column,
                                 bricking_samples_below((uint32_t)window.lines.end, scale) - line,
                                 request->slant,
                                 scale,
                                 window.columns.end > selection->scene->width ? selection->scene->width : 0};
    if (!selection->cutout.width || !selection->cutout.height)
        return fail(error, EINVAL, "scale=%u leaves no pixel of it", scale);
    return !request->npy || selection->scene->type->numpy ||
           fail(error, EINVAL, "NumPy has no type for %s: ask for .tif", selection->scene->type->name);
}

void selection_clear(Selection *selection)
{
    g_clear_pointer(&selection->picks, g_free);
    g_clear_pointer(&selection->outline, outline_free);
}

uint64_t selection_row_bytes(const Selection *selection)
{
    return (uint64_t)selection->cutout.width * selection->scene->type->bytes;
}

uint64_t selection_band_bytes(const Selection *selection)
{
    return selection_row_bytes(selection) * selection->cutout.height;
}
