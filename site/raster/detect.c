/* What GDAL knows of a dataset, as a scene. */
#include "site/raster/reader.h"

#include "geo/instant.h"
#include "geo/number.h"
#include "geo/raster/ground.h"

#include <cpl_vsi.h>
#include <gdal.h>
#include <inttypes.h>
#include <ogr_srs_api.h>

#define BOX_STEPS 32
#define MAX_TEXT_CHARACTERS 100
#define MODEL_PATH "/vsimem/model.tif"

typedef struct {
    const char *domain, *key;
} Item;

static const Item SENSOR_ITEMS[] = {{"IMAGERY", "SATELLITEID"},
                                    {NULL, "SENSOR_ID"},
                                    {NULL, "SENSOR"},
                                    {NULL, "SPACECRAFT_ID"},
                                    {NULL, "SPACECRAFT_NAME"},
                                    {NULL, "SATELLITE"},
                                    {NULL, "PLATFORM"},
                                    {"ENVI", "sensor_type"},
                                    {NULL, "NC_GLOBAL#sensor"},
                                    {NULL, "NC_GLOBAL#platform"},
                                    {0}};
static const Item ACQUIRED_ITEMS[] = {{"IMAGERY", "ACQUISITIONDATETIME"},
                                      {NULL, "ACQUISITIONDATETIME"},
                                      {NULL, "ACQUISITION_DATE"},
                                      {NULL, "DATE_ACQUIRED"},
                                      {NULL, "SENSING_TIME"},
                                      {NULL, "PRODUCT_START_TIME"},
                                      {NULL, "DATETIME"},
                                      {"ENVI", "acquisition_time"},
                                      {NULL, "NC_GLOBAL#time_coverage_start"},
                                      {0}};
static const Item MADE_ITEMS[] = {{NULL, "TIFFTAG_DATETIME"}, {NULL, "EXIF_DateTimeOriginal"}, {0}};

static const char *find_item(GDALDatasetH dataset, const Item *items)
{
    const char *value = NULL;
    for (; items->key && !value; items++)
        value = GDALGetMetadataItem(dataset, items->key, items->domain);
    return value;
}

static void set_text(json_t *object, const char *key, const char *text)
{
    if (!text || !*text)
        return;
    g_autofree char *valid = g_utf8_make_valid(text, -1);
    g_autofree char *cut = g_utf8_substring(valid, 0, MIN(g_utf8_strlen(valid, -1), MAX_TEXT_CHARACTERS));
    json_object_set_new(object, key, json_string(cut));
}

static void set_number(json_t *object, const char *key, double value)
{
    g_autoptr(GString) text = g_string_new(isnan(value)      ? "nan"
                                           : isfinite(value) ? ""
                                           : value < 0       ? "-inf"
                                                             : "inf");
    if (isfinite(value))
        number_append(text, value, false);
    set_text(object, key, text->str);
}

static void set_time(json_t *object, const char *key, const char *value)
{
    g_autofree char *text = g_strstrip(g_strdup(value ? value : ""));
    /* TIFF writes 2020:02:15 10:45:00. */
    if (strlen(text) > 7 && text[4] == ':' && text[7] == ':')
        text[4] = text[7] = '-';
    Instant instant;
    if (instant_parse(span_of(text), ORDER_UNKNOWN, &instant) == INSTANT_OK)
        json_object_set_new(object, key, json_integer(instant.time));
}

/* As TIFF has it: all the reds, greens and blues, in 16 bits. */
static json_t *palette_of(GDALRasterBandH band, const SampleType *type)
{
    GDALColorTableH table = type->bytes <= 2 ? GDALGetRasterColorTable(band) : NULL;
    json_t *palette = table ? json_array() : NULL;
    for (int colour = 0; table && colour < 3; colour++) {
        for (int i = 0; i < 1 << type->bytes * CHAR_BIT; i++) {
            GDALColorEntry entry = {0};
            GDALGetColorEntryAsRGB(table, i, &entry);
            json_array_append_new(palette, json_integer(257 * (json_int_t)(const short[]){entry.c1, entry.c2,
                                                                                          entry.c3}[colour]));
        }
    }
    return palette;
}

static void set_nodata(json_t *json, GDALRasterBandH band)
{
    int has = false;
    GDALDataType type = GDALGetRasterDataType(band);
    g_autofree char *whole =
        type == GDT_Int64    ? g_strdup_printf("%" PRId64, GDALGetRasterNoDataValueAsInt64(band, &has))
        : type == GDT_UInt64 ? g_strdup_printf("%" PRIu64, GDALGetRasterNoDataValueAsUInt64(band, &has))
                             : NULL;
    double value = whole ? 0 : GDALGetRasterNoDataValue(band, &has);
    if (has && whole)
        set_text(json, "nodata", whole);
    else if (has)
        set_number(json, "nodata", value);
}

static json_t *detect_band(GDALRasterBandH band, const SampleType *type, bool first)
{
    json_t *json = json_object();
    GDALColorInterp colour = GDALGetRasterColorInterpretation(band);
    double scale = GDALGetRasterScale(band, NULL), offset = GDALGetRasterOffset(band, NULL);
    set_text(json, "name", GDALGetDescription(band));
    set_text(json, "unit", GDALGetRasterUnitType(band));
    set_text(json, "color", colour > GCI_PaletteIndex ? GDALGetColorInterpretationName(colour) : NULL);
    set_nodata(json, band);
    if (scale != 1 || offset != 0) {
        set_number(json, "scale", scale);
        set_number(json, "offset", offset);
    }
    json_object_set_new(json, "palette", first ? palette_of(band, type) : NULL);
    return json;
}

static const SampleType *detect_type(GDALDatasetH dataset)
{
    GDALRasterBandH first = GDALGetRasterBand(dataset, 1);
    GDALDataType type = GDALGetRasterDataType(first);
    for (int band = 2; band <= GDALGetRasterCount(dataset); band++)
        type = GDALDataTypeUnion(type, GDALGetRasterDataType(GDALGetRasterBand(dataset, band)));
    const char *note = GDALGetMetadataItem(first, "PIXELTYPE", "IMAGE_STRUCTURE");
    const char *name =
        type == GDT_Byte && g_strcmp0(note, "SIGNEDBYTE") == 0 ? "Int8" : GDALGetDataTypeName(type);
    return name ? sample_type_find(name) : NULL;
}

static uint32_t number_at(const GByte *bytes, size_t size)
{
    uint32_t number = 0;
    memcpy(&number, bytes, size);
    return number;
}

/* From a little-endian TIFF that GDAL has just made. */
static void copy_geo_keys(json_t *json, const GByte *tiff)
{
    enum {
        TAG_KEYS = 34735,
        TAG_DOUBLES,
        TAG_TEXT,
        ENTRY_BYTES = 12
    };
    const GByte *directory = tiff + number_at(tiff + 4, 4);
    for (size_t at = 0; at < number_at(directory, 2); at++) {
        const GByte *entry = directory + 2 + at * ENTRY_BYTES;
        uint32_t tag = number_at(entry, 2), count = number_at(entry + 4, 4);
        if (tag < TAG_KEYS || tag > TAG_TEXT)
            continue;
        const GByte *value = tag == TAG_TEXT && count <= 4 ? entry + 8 : tiff + number_at(entry + 8, 4);
        json_t *list = tag == TAG_TEXT ? json_string((const char *)value) : json_array();
        for (size_t i = 0; tag != TAG_TEXT && i < count; i++) {
            double real = 0;
            if (tag == TAG_DOUBLES)
                memcpy(&real, value + i * sizeof(double), sizeof(double));
            json_array_append_new(list, tag == TAG_DOUBLES ? json_real(real)
                                                           : json_integer(number_at(value + i * 2, 2)));
        }
        json_object_set_new(json, (const char *[]){"geo_keys", "geo_doubles", "geo_text"}[tag - TAG_KEYS],
                            list);
    }
}

/* GDAL spells the projection as GeoTIFF's keys once, so that a client can write them without it. */
static void add_geo_keys(json_t *json, GDALDatasetH dataset, OGRSpatialReferenceH projection)
{
    bool point = g_strcmp0(GDALGetMetadataItem(dataset, GDALMD_AREA_OR_POINT, NULL), GDALMD_AOP_POINT) == 0;
    GDALDatasetH model = GDALCreate(GDALGetDriverByName("GTiff"), MODEL_PATH, 1, 1, 1, GDT_Byte,
                                    (char *[]){(char *)"ENDIANNESS=LITTLE", NULL});
    if (!model)
        return;
    GDALSetMetadataItem(model, GDALMD_AREA_OR_POINT, point ? GDALMD_AOP_POINT : GDALMD_AOP_AREA, NULL);
    GDALSetSpatialRef(model, projection);
    GDALClose(model);
    copy_geo_keys(json, VSIGetMemFileBuffer(MODEL_PATH, NULL, FALSE));
    json_object_set_new(json, "pixel_is_point",
                        point && json_object_get(json, "geo_keys") ? json_true() : NULL);
}

static json_t *list_reals(const double *values, size_t count)
{
    json_auto_t *list = json_array();
    for (size_t i = 0; i < count; i++)
        if (json_array_append_new(list, json_real(values[i])) != 0)
            return NULL;
    return json_incref(list);
}

static void add_projection(json_t *json, GDALDatasetH dataset)
{
    double transform[6];
    if (GDALGetGeoTransform(dataset, transform) == CE_None)
        json_object_set_new(json, "transform", list_reals(transform, 6));
    OGRSpatialReferenceH projection = GDALGetSpatialRef(dataset);
    if (!projection)
        return;
    char *units = NULL;
    bool angular = OSRIsGeographic(projection) && !OSRIsDerivedGeographic(projection);
    double unit = (OSRIsGeographic(projection) ? OSRGetAngularUnits : OSRGetLinearUnits)(projection, &units);
    set_text(json, "units", units);
    if (angular && fabs(unit / RADIANS - 1) < 1e-6 && OSRGetPrimeMeridian(projection, NULL) == 0)
        json_object_set_new(json, "in_degrees", json_true());
    g_autofree char *wkt = g_utf8_make_valid(GDALGetProjectionRef(dataset), -1);
    json_object_set_new(json, "projection", json_string(wkt));
    add_geo_keys(json, dataset, projection);
}

static void add_place(const Scene *scene)
{
    double width = scene->width, height = scene->height;
    double points[] = {0, 0, width, 0, width, height, 0, height, width / 2, height / 2};
    GeoBox box = ground_box(scene, (GeoBox){0, 0, width, height}, BOX_STEPS);
    if (geo_box_is_empty(box) || !ground_from_pixels(scene, points, 5, NULL))
        return;
    json_object_set_new(scene->json, "bbox", json_pack("[ffff]", box.west, box.south, box.east, box.north));
    json_object_set_new(scene->json, "center", list_reals(points + 8, 2));
    json_object_set_new(scene->json, "corners",
                        json_pack("[oooo]", list_reals(points, 2), list_reals(points + 2, 2),
                                  list_reals(points + 4, 2), list_reals(points + 6, 2)));
}

Scene *detect_scene(void *dataset, const char *order, GError **error)
{
    const SampleType *type = detect_type(dataset);
    json_auto_t *json = json_pack("{s:i, s:i, s:i, s:s, s:s, s:[]}", "scene", SCENE_FORMAT, "width",
                                  GDALGetRasterXSize(dataset), "height", GDALGetRasterYSize(dataset), "type",
                                  type ? type->name : "", "order", order, "bands");
    for (int band = 1; type && band <= MIN(GDALGetRasterCount(dataset), SCENE_MAX_BANDS + 1); band++)
        json_array_append_new(json_object_get(json, "bands"),
                              detect_band(GDALGetRasterBand(dataset, band), type, band == 1));
    set_text(json, "format", GDALGetDriverShortName(GDALGetDatasetDriver(dataset)));
    set_text(json, "compression", GDALGetMetadataItem(dataset, "COMPRESSION", "IMAGE_STRUCTURE"));
    set_text(json, "sensor", find_item(dataset, SENSOR_ITEMS));
    set_time(json, "acquired_us", find_item(dataset, ACQUIRED_ITEMS));
    set_time(json, "made_us", find_item(dataset, MADE_ITEMS));
    add_projection(json, dataset);
    g_autoptr(Scene) unplaced = scene_new(json, error);
    if (!unplaced)
        return NULL;
    add_place(unplaced);
    return scene_new(json, error);
}
