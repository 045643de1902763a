#include "geo/raster/scene.h"

#include "base/error.h"

#include <float.h>

_Static_assert(G_BYTE_ORDER == G_LITTLE_ENDIAN, "samples are stored as they lie in memory");

enum {
    TIFF_UNSIGNED = 1,
    TIFF_SIGNED = 2,
    TIFF_FLOAT = 3,
    TIFF_COMPLEX_SIGNED = 5,
    TIFF_COMPLEX_FLOAT = 6
};

/* Grids whose corners are nearer than this share of a pixel are the same. */
#define GRID_TOLERANCE 1e-3

static const SampleType TYPES[] = {
    {"Byte", 1, 1, TIFF_UNSIGNED, "|u1"},          {"Int8", 1, 1, TIFF_SIGNED, "|i1"},
    {"UInt16", 2, 2, TIFF_UNSIGNED, "<u2"},        {"Int16", 2, 2, TIFF_SIGNED, "<i2"},
    {"UInt32", 4, 4, TIFF_UNSIGNED, "<u4"},        {"Int32", 4, 4, TIFF_SIGNED, "<i4"},
    {"UInt64", 8, 8, TIFF_UNSIGNED, "<u8"},        {"Int64", 8, 8, TIFF_SIGNED, "<i8"},
    {"Float32", 4, 4, TIFF_FLOAT, "<f4"},          {"Float64", 8, 8, TIFF_FLOAT, "<f8"},
    {"CInt16", 4, 2, TIFF_COMPLEX_SIGNED, NULL},   {"CInt32", 8, 4, TIFF_COMPLEX_SIGNED, NULL},
    {"CFloat32", 8, 4, TIFF_COMPLEX_FLOAT, "<c8"}, {"CFloat64", 16, 8, TIFF_COMPLEX_FLOAT, "<c16"},
};

static const char *const ACCESS_NAMES[ACCESS_COUNT] = {"blocks", "lines", "columns", "diagonal"};

const SampleType *sample_type_find(const char *name)
{
    for (size_t i = 0; i < G_N_ELEMENTS(TYPES); i++)
        if (g_ascii_strcasecmp(name, TYPES[i].name) == 0)
            return &TYPES[i];
    return NULL;
}

bool sample_encode(const SampleType *type, double value, uint8_t sample[SAMPLE_MAX_BYTES])
{
    memset(sample, 0, SAMPLE_MAX_BYTES);
    if (type->tiff_format == TIFF_FLOAT || type->tiff_format == TIFF_COMPLEX_FLOAT) {
        if (type->word_bytes == sizeof(double))
            return memcpy(sample, &value, sizeof(double));
        return (!isfinite(value) || fabs(value) <= FLT_MAX) &&
               memcpy(sample, &(float){(float)value}, sizeof(float));
    }
    bool is_signed = type->tiff_format != TIFF_UNSIGNED;
    double end = ldexp(1, type->word_bytes * CHAR_BIT - is_signed);
    /* The largest value of 64 bits is rounded up to `end` when it is read. */
    bool largest = value == end && type->word_bytes == sizeof(uint64_t);
    if (!largest && !(value == floor(value) && value < end && value >= (is_signed ? -end : 0)))
        return false;
    uint64_t bits = largest     ? UINT64_MAX >> is_signed
                    : value < 0 ? (uint64_t)(int64_t)value
                                : (uint64_t)value;
    memcpy(sample, &bits, type->word_bytes);
    return true;
}

const char *scene_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

static bool read_numbers(const json_t *array, double *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        numbers[i] = json_number_value(json_array_get(array, i));
    return json_array_size(array) == count;
}

static bool read_size(Scene *scene, GError **error)
{
    json_int_t width = json_integer_value(json_object_get(scene->json, "width"));
    json_int_t height = json_integer_value(json_object_get(scene->json, "height"));
    size_t bands = json_array_size(json_object_get(scene->json, "bands"));
    if (MIN(width, height) < 1 || MAX(width, height) > SCENE_MAX_SIDE)
        return fail(error, EINVAL, "it has %lld by %lld pixels, and a side may have 1 to %d", width, height,
                    SCENE_MAX_SIDE);
    if (bands < 1 || bands > SCENE_MAX_BANDS)
        return fail(error, EINVAL, "it has %zu bands, and may have 1 to %d", bands, SCENE_MAX_BANDS);
    scene->width = (uint32_t)width;
    scene->height = (uint32_t)height;
    scene->bands = (uint32_t)bands;
    return true;
}

static void read_place(Scene *scene)
{
    double *t = scene->transform;
    scene->has_transform =
        read_numbers(json_object_get(scene->json, "transform"), t, 6) && isnormal(t[1] * t[5] - t[2] * t[4]);
    scene->projection = scene_text(scene->json, "projection");
    scene->in_degrees = json_is_true(json_object_get(scene->json, "in_degrees"));
    double e[4];
    bool placed = read_numbers(json_object_get(scene->json, "bbox"), e, 4) && scene->has_transform &&
                  fmax(fabs(e[0]), fabs(e[2])) <= 180 && fmax(fabs(e[1]), fabs(e[3])) <= 90;
    scene->box = placed ? (GeoBox){e[0], e[1], e[2], e[3]} : GEO_BOX_EMPTY;
}

static bool read_scene(Scene *scene, GError **error)
{
    json_int_t format = json_integer_value(json_object_get(scene->json, "scene"));
    if (format > SCENE_FORMAT)
        return fail(error, ENOTSUP, "its description has format %lld, which needs a newer release", format);
    scene->type = sample_type_find(scene_text(scene->json, "type"));
    while (scene->access < ACCESS_COUNT &&
           !g_str_equal(scene_text(scene->json, "order"), ACCESS_NAMES[scene->access]))
        scene->access++;
    if (format < 1 || !scene->type || scene->access == ACCESS_COUNT)
        return fail(error, EINVAL, "its description is malformed, or names an unknown type of sample");
    scene->canvas_start = (uint64_t)MAX(json_integer_value(json_object_get(scene->json, "canvas_start")), 0);
    read_place(scene);
    return read_size(scene, error);
}

Scene *scene_new(json_t *json, GError **error)
{
    g_autoptr(Scene) scene = g_new0(Scene, 1);
    scene->json = json_incref(json);
    return read_scene(scene, error) ? g_steal_pointer(&scene) : NULL;
}

Scene *scene_load(const void *data, size_t size, GError **error)
{
    json_auto_t *json = size && size <= SCENE_MAX_JSON_BYTES ? json_loadb(data, size, 0, NULL) : NULL;
    return scene_new(json, error);
}

GBytes *scene_save(const Scene *scene)
{
    char *text = json_dumps(scene->json, JSON_COMPACT);
    return g_bytes_new_with_free_func(text, strlen(text), free, text);
}

void scene_free(Scene *scene)
{
    if (scene)
        json_decref(scene->json);
    g_free(scene);
}

const json_t *scene_band(const Scene *scene, uint32_t band)
{
    return json_array_get(json_object_get(scene->json, "bands"), band);
}

void scene_blank(const Scene *scene, uint32_t band, uint8_t sample[SAMPLE_MAX_BYTES])
{
    sample_encode(scene->type, g_ascii_strtod(scene_text(scene_band(scene, band), "nodata"), NULL), sample);
}

bool scene_shares_grid(const Scene *a, const Scene *b)
{
    if (a->width != b->width || a->height != b->height || a->has_transform != b->has_transform ||
        !g_str_equal(a->projection, b->projection))
        return false;
    const double *t = a->transform, *u = b->transform;
    double drift = 0;
    for (size_t i = 0; a->has_transform && i < 6; i += 3)
        drift +=
            fabs(t[i] - u[i]) + fabs(t[i + 1] - u[i + 1]) * a->width + fabs(t[i + 2] - u[i + 2]) * a->height;
    return drift <= GRID_TOLERANCE * hypot(t[1], t[4]);
}
