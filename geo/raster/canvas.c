#include "geo/raster/canvas.h"

#include "base/error.h"
#include "geo/raster/geotiff.h"

#define MAGIC "atlasfs canvas\n"

typedef struct {
    char tiff[8];
    uint64_t directory;
    char magic[sizeof(MAGIC)];
    uint64_t start, json_bytes;
} Header;
_Static_assert(sizeof(Header) == CANVAS_HEADER_BYTES && offsetof(Header, magic) == GEOTIFF_PREFACE_OFFSET,
               "as stored");

static bool check_nodata(const char *text, const SampleType *type, GError **error)
{
    char *end = NULL;
    double value = g_ascii_strtod(text, &end);
    return (*text && !*end && sample_encode(type, value, (uint8_t[SAMPLE_MAX_BYTES]){0})) ||
           fail(error, EINVAL, "%s is not a value of type %s: give --nodata another, or none", text,
                type->name);
}

static json_t *design_bands(const Scene *like, const CanvasOptions *options, const SampleType *type,
                            GError **error)
{
    const char *nodata = options->nodata ? options->nodata : scene_text(scene_band(like, 0), "nodata");
    nodata = g_str_equal(nodata, "none") || (!options->nodata && !*nodata) ? NULL : nodata;
    if (nodata && !check_nodata(nodata, type, error))
        return NULL;
    uint32_t count = options->bands ? options->bands : like->bands;
    json_t *bands = json_array();
    for (uint32_t i = 0; i < count; i++) {
        json_t *band =
            count == like->bands && type == like->type ? json_deep_copy(scene_band(like, i)) : json_object();
        json_object_del(band, "statistics");
        json_object_del(band, "nodata");
        if (nodata)
            json_object_set_new(band, "nodata", json_string(nodata));
        json_array_append_new(bands, band);
    }
    return bands;
}

static Scene *place(json_t *json, uint64_t start, GError **error)
{
    json_object_set_new(json, "canvas_start", json_integer((json_int_t)start));
    return scene_new(json, error);
}

static GBytes *make_head(const Scene *scene, const Bricking *bricking)
{
    g_autoptr(GBytes) saved = scene_save(scene);
    g_autoptr(GString) preface = g_string_new(NULL);
    Header header = {.magic = MAGIC, .json_bytes = (g_bytes_get_size(saved) + 1) / 2 * 2};
    string_append(preface, (Span){(const char *)&header + GEOTIFF_PREFACE_OFFSET,
                                  sizeof(header) - GEOTIFF_PREFACE_OFFSET});
    string_append(preface, span_of_bytes(saved));
    string_append(preface, (Span){" ", preface->len % 2});
    g_auto(Selection) all = {g_new(Pick, scene->bands),
                             scene->bands,
                             scene,
                             {.width = scene->width, .height = scene->height, .scale = 1},
                             NULL};
    for (uint32_t band = 0; band < scene->bands; band++)
        all.picks[band] = (Pick){0, scene, band};
    GByteArray *head = g_bytes_unref_to_array(geotiff_tiled_head(&all, bricking, span_of_string(preface)));
    memcpy(head->data + offsetof(Header, start), &(uint64_t){head->len}, sizeof(uint64_t));
    return g_byte_array_free_to_bytes(head);
}

Scene *canvas_design(const Scene *like, const CanvasOptions *options, GBytes **head, GError **error)
{
    static const char *const not_inherited[] = {"sensor", "acquired_us", "made_us", "compression"};
    const SampleType *type = options->type ? options->type : like->type;
    json_t *bands = design_bands(like, options, type, error);
    if (!bands)
        return NULL;
    json_auto_t *json = json_deep_copy(like->json);
    json_object_update_new(json, json_pack("{s:o, s:s, s:s, s:s}", "bands", bands, "type", type->name,
                                           "order", options->order, "format", "canvas"));
    for (size_t i = 0; i < G_N_ELEMENTS(not_inherited); i++)
        json_object_del(json, not_inherited[i]);
    /* Any start will do until the head's size is known. */
    g_autoptr(Scene) draft = place(json, 1, error);
    g_autoptr(Bricking) bricking = draft ? bricking_new(draft, error) : NULL;
    if (!bricking)
        return NULL;
    json_object_del(json, "canvas_start");
    *head = make_head(draft, bricking);
    return place(json, g_bytes_get_size(*head), error);
}

uint64_t canvas_size(const Scene *scene, const Bricking *bricking)
{
    return scene->canvas_start + (uint64_t)bricking_plane_count(bricking) * bricking->plane_bytes;
}

static bool read_header(Span bytes, Header *header)
{
    if (bytes.size < sizeof(Header))
        return false;
    memcpy(header, bytes.data, sizeof(Header));
    return memcmp(header->magic, MAGIC, sizeof(MAGIC)) == 0 && header->json_bytes <= SCENE_MAX_JSON_BYTES &&
           header->directory == sizeof(Header) + header->json_bytes && header->start > header->directory &&
           header->start <= UINT32_MAX;
}

size_t canvas_head_bytes(Span header)
{
    Header read;
    return read_header(header, &read) ? read.directory : 0;
}

Scene *canvas_read(Span head, uint64_t file_size, GError **error)
{
    Header header;
    if (!read_header(head, &header) || head.size < header.directory)
        return NULL;
    json_auto_t *json = json_loadb(head.data + sizeof(Header), header.json_bytes, 0, NULL);
    g_autoptr(GError) cause = NULL;
    g_autoptr(Scene) scene = place(json, header.start, &cause);
    if (error_is(cause, ENOTSUP))
        error_move(error, &cause);
    g_autoptr(Bricking) bricking = scene ? bricking_new(scene, NULL) : NULL;
    return bricking && canvas_size(scene, bricking) == file_size ? g_steal_pointer(&scene) : NULL;
}
