#include "geo/raster/geotiff.h"

#include "base/io.h"

#include <tiff.h>

/* Each of GDAL's blocks costs it a call and an allocation, and each of its reads is of a whole one. */
#define STRIP_BYTES (512 * KIB)
#define MAX_STRIPS (1 << 20)
#define ALIGNMENT 4096
#define CLASSIC_MAX_BYTES (4 * GIB - 64 * MIB)

enum {
    TAG_PIXEL_SCALE = 33550,
    TAG_TIE_POINTS = 33922,
    TAG_TRANSFORMATION = 34264,
    TAG_GEO_KEYS = 34735,
    TAG_GEO_DOUBLES = 34736,
    TAG_GEO_TEXT = 34737,
    TAG_GDAL_METADATA = 42112,
    TAG_GDAL_NODATA = 42113
};

typedef struct {
    uint16_t tag, type;
    uint64_t count;
    GByteArray *value;
} Field;

typedef struct {
    bool big;
    GArray *fields;
    GArray *offsets; /* of uint64_t: where each strip or tile lies, from the first pixel */
    uint16_t offsets_tag;
} Directory;

static void append(GByteArray *bytes, uint64_t number, size_t size)
{
    g_byte_array_append(bytes, (const guint8 *)&number, (guint)size);
}

static void pad(GByteArray *bytes, size_t multiple)
{
    while (bytes->len % multiple)
        append(bytes, 0, 1);
}

static size_t size_of_type(uint16_t type)
{
    return type == TIFF_ASCII ? 1 : type == TIFF_SHORT ? 2 : type == TIFF_LONG ? 4 : 8;
}

/* Returns the value, for the caller to fill. */
static GByteArray *add_field(Directory *directory, uint16_t tag, uint16_t type, uint64_t count)
{
    Field field = {tag, type, count, g_byte_array_new()};
    g_array_append_val(directory->fields, field);
    return field.value;
}

static void add_values(Directory *directory, uint16_t tag, uint16_t type, const void *values, size_t count)
{
    g_byte_array_append(add_field(directory, tag, type, count), values, (guint)(count * size_of_type(type)));
}

static GByteArray *add_repeated(Directory *directory, uint16_t tag, uint16_t type, uint64_t number,
                                size_t count)
{
    GByteArray *value = add_field(directory, tag, type, count);
    for (size_t i = 0; i < count; i++)
        append(value, number, size_of_type(type));
    return value;
}

static void add_text(Directory *directory, uint16_t tag, const char *text)
{
    if (*text)
        add_values(directory, tag, TIFF_ASCII, text, strlen(text) + 1);
}

static void add_list(Directory *directory, uint16_t tag, uint16_t type, const json_t *list)
{
    GByteArray *value = json_array_size(list) ? add_field(directory, tag, type, json_array_size(list)) : NULL;
    for (size_t i = 0; i < json_array_size(list); i++) {
        const json_t *item = json_array_get(list, i);
        if (type == TIFF_DOUBLE)
            g_byte_array_append(value, (const guint8 *)&(double){json_number_value(item)}, sizeof(double));
        else
            append(value, (uint64_t)json_integer_value(item), size_of_type(type));
    }
}

static const char *band_text(const Selection *selection, uint32_t index, const char *key)
{
    const Pick *pick = &selection->picks[index];
    return scene_text(scene_band(pick->scene, pick->band), key);
}

static void add_colours(Directory *directory, const Selection *selection)
{
    static const char *const primaries[] = {"Red", "Green", "Blue"};
    const SampleType *type = selection->scene->type;
    const json_t *palette = json_object_get(scene_band(selection->scene, selection->picks->band), "palette");
    bool mapped =
        selection->count == 1 && type->bytes <= 2 && json_array_size(palette) == 3U << type->bytes * CHAR_BIT;
    uint32_t colours = 0;
    while (colours < MIN(selection->count, 3) &&
           g_str_equal(band_text(selection, colours, "color"), primaries[colours]))
        colours++;
    colours = colours == 3 ? 3 : 1;
    add_repeated(directory, TIFFTAG_PHOTOMETRIC, TIFF_SHORT,
                 mapped         ? PHOTOMETRIC_PALETTE
                 : colours == 3 ? PHOTOMETRIC_RGB
                                : PHOTOMETRIC_MINISBLACK,
                 1);
    if (mapped)
        add_list(directory, TIFFTAG_COLORMAP, TIFF_SHORT, palette);
    if (selection->count == colours)
        return;
    GByteArray *extras = add_field(directory, TIFFTAG_EXTRASAMPLES, TIFF_SHORT, selection->count - colours);
    for (uint32_t i = colours; i < selection->count; i++)
        append(extras,
               g_str_equal(band_text(selection, i, "color"), "Alpha") ? EXTRASAMPLE_UNASSALPHA
                                                                      : EXTRASAMPLE_UNSPECIFIED,
               sizeof(uint16_t));
}

static void add_band_metadata(Directory *directory, const Selection *selection)
{
    static const char *const roles[][3] = {{"name", "DESCRIPTION", "description"},
                                           {"scale", "SCALE", "scale"},
                                           {"offset", "OFFSET", "offset"},
                                           {"unit", "UNITTYPE", "unittype"},
                                           {"color", "COLORINTERP", "colorinterp"}};
    g_autoptr(GString) xml = g_string_new(NULL);
    for (uint32_t i = 0; i < selection->count; i++) {
        for (size_t role = 0; role < G_N_ELEMENTS(roles); role++) {
            /* GDAL escapes a value, and then the XML that holds it. */
            g_autofree char *once = g_markup_escape_text(band_text(selection, i, roles[role][0]), -1);
            g_autofree char *twice = g_markup_escape_text(once, -1);
            if (*twice)
                g_string_append_printf(xml, "<Item name=\"%s\" sample=\"%u\" role=\"%s\">%s</Item>\n",
                                       roles[role][1], i, roles[role][2], twice);
        }
    }
    if (xml->len)
        add_text(directory, TAG_GDAL_METADATA,
                 g_string_append(g_string_prepend(xml, "<GDALMetadata>\n"), "</GDALMetadata>")->str);
    add_text(directory, TAG_GDAL_NODATA, band_text(selection, 0, "nodata"));
}

static void add_georeferencing(Directory *directory, const Selection *selection)
{
    const Scene *scene = selection->scene;
    if (!scene->has_transform)
        return;
    double t[6];
    cutout_transform(&selection->cutout, scene, t);
    /* The keys then say that the tie is a pixel's centre. */
    double half = json_is_true(json_object_get(scene->json, "pixel_is_point")) ? 0.5 : 0;
    double x = t[0] + (t[1] * half + t[2] * half), y = t[3] + (t[4] * half + t[5] * half);
    if (t[2] == 0 && t[4] == 0 && t[5] < 0 && t[1] > 0) {
        add_values(directory, TAG_PIXEL_SCALE, TIFF_DOUBLE, (double[]){t[1], -t[5], 0}, 3);
        add_values(directory, TAG_TIE_POINTS, TIFF_DOUBLE, (double[]){0, 0, 0, x, y, 0}, 6);
    } else {
        add_values(directory, TAG_TRANSFORMATION, TIFF_DOUBLE,
                   (double[16]){t[1], t[2], 0, x, t[4], t[5], 0, y, [15] = 1}, 16);
    }
    add_list(directory, TAG_GEO_KEYS, TIFF_SHORT, json_object_get(scene->json, "geo_keys"));
    add_list(directory, TAG_GEO_DOUBLES, TIFF_DOUBLE, json_object_get(scene->json, "geo_doubles"));
    add_text(directory, TAG_GEO_TEXT, scene_text(scene->json, "geo_text"));
}

static Directory start_directory(const Selection *selection, bool big, uint16_t offsets_tag)
{
    Directory directory = {big, g_array_new(FALSE, FALSE, sizeof(Field)),
                           g_array_new(FALSE, FALSE, sizeof(uint64_t)), offsets_tag};
    const SampleType *type = selection->scene->type;
    add_repeated(&directory, TIFFTAG_IMAGEWIDTH, TIFF_LONG, selection->cutout.width, 1);
    add_repeated(&directory, TIFFTAG_IMAGELENGTH, TIFF_LONG, selection->cutout.height, 1);
    add_repeated(&directory, TIFFTAG_BITSPERSAMPLE, TIFF_SHORT, (uint64_t)type->bytes * CHAR_BIT,
                 selection->count);
    add_repeated(&directory, TIFFTAG_SAMPLEFORMAT, TIFF_SHORT, type->tiff_format, selection->count);
    add_repeated(&directory, TIFFTAG_SAMPLESPERPIXEL, TIFF_SHORT, selection->count, 1);
    add_repeated(&directory, TIFFTAG_COMPRESSION, TIFF_SHORT, COMPRESSION_NONE, 1);
    add_repeated(&directory, TIFFTAG_PLANARCONFIG, TIFF_SHORT,
                 selection->count > 1 ? PLANARCONFIG_SEPARATE : PLANARCONFIG_CONTIG, 1);
    add_colours(&directory, selection);
    add_band_metadata(&directory, selection);
    add_georeferencing(&directory, selection);
    return directory;
}

static int compare_fields(const void *a, const void *b)
{
    return ((const Field *)a)->tag - ((const Field *)b)->tag;
}

/* Frees the directory. */
static GBytes *finish(Directory *directory, Span preface)
{
    size_t word = directory->big ? sizeof(uint64_t) : sizeof(uint32_t),
           count_bytes = directory->big ? word : sizeof(uint16_t);
    GByteArray *offsets = add_repeated(directory, directory->offsets_tag,
                                       directory->big ? TIFF_LONG8 : TIFF_LONG, 0, directory->offsets->len);
    g_array_sort(directory->fields, compare_fields);
    Field *fields = (Field *)directory->fields->data, *end = fields + directory->fields->len;
    uint64_t start = 2 * word + preface.size;
    uint64_t values_start =
        start + count_bytes + directory->fields->len * (2 * sizeof(uint16_t) + 2 * word) + word;
    uint64_t pixels_start = values_start;
    for (Field *field = fields; field < end; field++) {
        pad(field->value, word);
        pixels_start += field->value->len > word ? field->value->len : 0;
    }
    pixels_start = (pixels_start + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    g_byte_array_set_size(offsets, 0);
    for (guint i = 0; i < directory->offsets->len; i++)
        append(offsets, pixels_start + g_array_index(directory->offsets, uint64_t, i), word);

    GByteArray *head = g_byte_array_new();
    uint64_t version = directory->big ? TIFF_VERSION_BIG : TIFF_VERSION_CLASSIC;
    append(head, TIFF_LITTLEENDIAN | version << 16 | (uint64_t)word << 32, word);
    append(head, start, word);
    g_byte_array_append(head, (const guint8 *)preface.data, (guint)preface.size);
    append(head, directory->fields->len, count_bytes);
    for (const Field *field = fields; field < end; field++) {
        append(head, field->tag | (uint32_t)field->type << 16, 2 * sizeof(uint16_t));
        append(head, field->count, word);
        g_byte_array_append(
            head, field->value->len > word ? (const guint8 *)&values_start : field->value->data, (guint)word);
        values_start += field->value->len > word ? field->value->len : 0;
    }
    append(head, 0, word);
    for (const Field *field = fields; field < end; field++) {
        g_byte_array_append(head, field->value->data, field->value->len > word ? field->value->len : 0);
        g_byte_array_unref(field->value);
    }
    pad(head, ALIGNMENT);
    g_array_unref(directory->fields);
    g_array_unref(directory->offsets);
    return g_byte_array_free_to_bytes(head);
}

GBytes *geotiff_head(const Selection *selection)
{
    uint64_t row_bytes = selection_row_bytes(selection), band_bytes = selection_band_bytes(selection);
    uint64_t bytes = band_bytes * selection->count;
    uint32_t height = selection->cutout.height;
    uint32_t rows = (uint32_t)CLAMP(MAX(STRIP_BYTES, bytes / MAX_STRIPS) / row_bytes, 1, height);
    Directory directory = start_directory(selection, bytes > CLASSIC_MAX_BYTES, TIFFTAG_STRIPOFFSETS);
    add_repeated(&directory, TIFFTAG_ROWSPERSTRIP, TIFF_LONG, rows, 1);
    GByteArray *sizes = add_field(&directory, TIFFTAG_STRIPBYTECOUNTS, TIFF_LONG,
                                  (uint64_t)selection->count * ((height - 1) / rows + 1));
    for (uint32_t band = 0; band < selection->count; band++) {
        for (uint32_t row = 0; row < height; row += rows) {
            g_array_append_vals(directory.offsets, &(uint64_t){band * band_bytes + row * row_bytes}, 1);
            append(sizes, MIN(rows, height - row) * row_bytes, sizeof(uint32_t));
        }
    }
    return finish(&directory, span_of(""));
}

GBytes *geotiff_tiled_head(const Selection *selection, const Bricking *bricking, Span preface)
{
    Directory directory = start_directory(selection, true, TIFFTAG_TILEOFFSETS);
    add_repeated(&directory, TIFFTAG_TILEWIDTH, TIFF_LONG, bricking->brick_width, 1);
    add_repeated(&directory, TIFFTAG_TILELENGTH, TIFF_LONG, bricking->brick_height, 1);
    add_repeated(&directory, TIFFTAG_TILEBYTECOUNTS, TIFF_LONG, bricking->plane_bytes,
                 bricking_plane_count(bricking));
    for (uint32_t band = 0; band < bricking->bands; band++)
        for (uint32_t i = 0; i < bricking->brick_count; i++)
            g_array_append_vals(directory.offsets,
                                &(uint64_t){((uint64_t)bricking->positions[i] * bricking->bands + band) *
                                            bricking->plane_bytes},
                                1);
    return finish(&directory, preface);
}
