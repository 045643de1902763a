#include "geo/raster/request.h"

#include "base/error.h"
#include "geo/raster/scene.h"
#include "geo/raster/sidecars.h"
#include "geo/term.h"

#define MAX_PIXEL 1e9

typedef enum {
    TERM_WINDOW,
    TERM_LINES,
    TERM_COLUMNS,
    TERM_DIAGONAL,
    TERM_POLYGON,
    TERM_BBOX,
    TERM_WITHIN,
    TERM_BANDS,
    TERM_SCALE,
    TERM_COUNT
} TermKind;

typedef struct {
    RasterRequest *request;
    unsigned seen; /* a bit for each TermKind */
} Parser;

static bool read_pixels(const Term *term, int64_t *pixels, size_t count, const char *form, GError **error)
{
    double numbers[5];
    if (!term_read_numbers(term, numbers, count, form, error))
        return false;
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] != floor(numbers[i]) || fabs(numbers[i]) > MAX_PIXEL)
            return fail(error, EINVAL, "it takes whole numbers, up to %g", MAX_PIXEL);
        pixels[i] = (int64_t)numbers[i];
    }
    return true;
}

static void narrow(RasterRequest *request, size_t axis, PixelRange range)
{
    PixelRange *common = axis ? &request->lines : &request->columns, *named = &request->named[axis];
    *common = (PixelRange){MAX(common->first, range.first), MIN(common->end, range.end)};
    *named = (PixelRange){MIN(named->first, range.first),
                          MAX(named->end, range.end == PIXELS_TO_EDGE ? range.first + 1 : range.end)};
}

static bool narrow_to_window(RasterRequest *request, const int64_t *pixels, GError **error)
{
    narrow(request, 0, (PixelRange){pixels[0], pixels[0] + pixels[2]});
    narrow(request, 1, (PixelRange){pixels[1], pixels[1] + pixels[3]});
    return MIN(pixels[2], pixels[3]) > 0 || fail(error, EINVAL, "its width and height are 1 or more");
}

static bool add_window(RasterRequest *request, const Term *term, GError **error)
{
    int64_t pixels[4];
    return read_pixels(term, pixels, 4, "window=X,Y,WIDTH,HEIGHT", error) &&
           narrow_to_window(request, pixels, error);
}

static bool add_diagonal(RasterRequest *request, const Term *term, GError **error)
{
    int64_t pixels[5] = {[4] = 1};
    if (!read_pixels(term, pixels, term_count_numbers(term) == 5 ? 5 : 4, "diagonal=X,Y,WIDTH,HEIGHT[,STEP]",
                     error))
        return false;
    request->slant = (int32_t)pixels[4];
    return narrow_to_window(request, pixels, error);
}

static bool read_pixel(const char *text, gint64 *pixel)
{
    return g_ascii_string_to_signed(text, 10, (gint64)-MAX_PIXEL, (gint64)MAX_PIXEL, pixel, NULL);
}

static bool add_range(RasterRequest *request, const Term *term, GError **error)
{
    const char *last = term->upper ? term->upper : term->value;
    PixelRange range = {0, PIXELS_TO_EDGE - 1};
    if ((*term->value && !read_pixel(term->value, &range.first)) || (*last && !read_pixel(last, &range.end)))
        return fail(error, EINVAL, "write %s=FIRST..LAST, in whole numbers from 0", term->name);
    range.end++;
    narrow(request, g_ascii_strcasecmp(term->name, "lines") == 0 ? 1 : 0, range);
    return range.first < range.end || fail(error, EINVAL, "the range ends before it starts");
}

static bool add_polygon(RasterRequest *request, const Term *term, GError **error)
{
    guint count = (guint)term_count_numbers(term);
    if (count < 6 || count % 2)
        return fail(error, EINVAL, "write polygon=X,Y,X,Y,X,Y..., with three corners or more");
    request->polygon = g_array_set_size(g_array_new(FALSE, TRUE, sizeof(double)), count);
    double *numbers = (double *)request->polygon->data;
    if (!term_read_numbers(term, numbers, count, "polygon=X,Y,X,Y,X,Y...", error))
        return false;
    for (guint i = 0; i < count; i++)
        if (fabs(numbers[i]) > MAX_PIXEL)
            return fail(error, EINVAL, "it takes numbers up to %g", MAX_PIXEL);
    return true;
}

static bool add_bbox(RasterRequest *request, const Term *term, GError **error)
{
    return term_read_box(term, &request->box, error);
}

static bool add_within(RasterRequest *request, const Term *term, GError **error)
{
    request->shape_name = g_strdup(term->value);
    return term_check_shape_name(term, error);
}

static bool add_bands(RasterRequest *request, const Term *term, GError **error)
{
    int64_t first = 0, last = 0;
    if (term->upper && (!read_pixel(term->value, &first) || !read_pixel(term->upper, &last) || first < 0 ||
                        last < first || last > SCENE_MAX_BANDS))
        return fail(error, EINVAL, "write bands=1,2,5 or bands=2..4, up to %d", SCENE_MAX_BANDS);
    /* An underscore stands for a comma only between numbers, so that a name may have one. */
    bool numbers = !term->value[strspn(term->value, "0123456789,_")];
    request->bands = term->upper ? g_new0(char *, (size_t)(last - first + 2))
                                 : g_strsplit_set(term->value, numbers ? ",_" : ",", -1);
    for (int64_t band = first; term->upper && band <= last; band++)
        request->bands[band - first] = g_strdup_printf("%d", (int)band);
    return !g_strv_contains((const char *const *)request->bands, "") ||
           fail(error, EINVAL, "a band is missing beside a comma");
}

static bool add_scale(RasterRequest *request, const Term *term, GError **error)
{
    int64_t scale = 0;
    if (term->upper || !read_pixel(term->value, &scale) || scale < 1 || scale > SCENE_MAX_SIDE)
        return fail(error, EINVAL, "write scale=N, for every Nth pixel, from 1 to %d", SCENE_MAX_SIDE);
    request->scale = (uint32_t)scale;
    return true;
}

static const struct {
    const char *name;
    bool (*add)(RasterRequest *request, const Term *term, GError **error);
} KINDS[TERM_COUNT] = {
    [TERM_WINDOW] = {"window", add_window},    [TERM_LINES] = {"lines", add_range},
    [TERM_COLUMNS] = {"columns", add_range},   [TERM_DIAGONAL] = {"diagonal", add_diagonal},
    [TERM_POLYGON] = {"polygon", add_polygon}, [TERM_BBOX] = {"bbox", add_bbox},
    [TERM_WITHIN] = {"within", add_within},    [TERM_BANDS] = {"bands", add_bands},
    [TERM_SCALE] = {"scale", add_scale},
};

static bool add_term(const char *text, void *context, GError **error)
{
    Parser *parser = context;
    g_auto(Term) term = {0};
    size_t length = strcspn(text, "!=<>");
    for (unsigned kind = 0; kind < TERM_COUNT; kind++) {
        if (strlen(KINDS[kind].name) != length || g_ascii_strncasecmp(text, KINDS[kind].name, length) != 0)
            continue;
        if (parser->seen & 1U << kind)
            return fail(error, EINVAL, "it is given twice");
        parser->seen |= 1U << kind;
        return term_split(text, &term, error) &&
               (term.op == OP_EQUAL || fail(error, EINVAL, "it takes = only")) &&
               KINDS[kind].add(parser->request, &term, error);
    }
    return fail(
        error, EINVAL,
        "the terms of a raster are window, lines, columns, diagonal, polygon, bbox, within, bands and scale");
}

static bool cut_extension(RasterRequest *request, char *text, GError **error)
{
    static const char *const ours[] = {".tif", ".tiff", ".npy", NULL};
    static const char *const others[] = {".csv", ".geojson", ".json", ".png", ".jpg",
                                         ".nc",  ".npz",     ".jp2",  NULL};
    char *dot = strrchr(text, '.');
    g_autofree char *extension = g_ascii_strdown(dot ? dot : "", -1);
    if (sidecars_include(text))
        return fail(error, ENOENT, "a view has no files beside it");
    if (g_strv_contains(others, extension))
        return fail(error, EINVAL, "rasters have no %s views, only .tif and .npy", extension);
    request->has_extension = g_strv_contains(ours, extension);
    request->npy = g_str_equal(extension, ".npy");
    if (dot && request->has_extension)
        *dot = '\0';
    return *text || request->has_extension || fail(error, EINVAL, "no term follows the +");
}

static bool check_together(unsigned seen, GError **error)
{
    if (seen & 1U << TERM_DIAGONAL && seen & ~(1U << TERM_DIAGONAL | 1U << TERM_BANDS))
        return fail(error, EINVAL, "diagonal goes with no other term than bands");
    return !(seen & 1U << TERM_POLYGON && seen & 1U << TERM_WITHIN) ||
           fail(error, EINVAL, "use either polygon or within");
}

RasterRequest *raster_request_parse(const char *terms, GError **error)
{
    g_autoptr(RasterRequest) request = g_new(RasterRequest, 1);
    *request = (RasterRequest){
        .columns.end = PIXELS_TO_EDGE, .lines.end = PIXELS_TO_EDGE, .scale = 1, .box = GEO_BOX_EMPTY};
    Parser parser = {request, 0};
    g_autofree char *text = term_list(terms, error);
    return text && cut_extension(request, text, error) && term_each(text, add_term, &parser, error) &&
                   check_together(parser.seen, error)
               ? g_steal_pointer(&request)
               : NULL;
}

void raster_request_free(RasterRequest *request)
{
    g_free(request->shape_name);
    g_clear_pointer(&request->polygon, g_array_unref);
    g_strfreev(request->bands);
    g_free(request);
}
