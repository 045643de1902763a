/* A band's least, greatest, mean and deviation, in one pass. Batches are merged by Chan's formula, which
 * keeps its precision where the deviation is small beside the mean. */
#include "site/raster/reader.h"

#include <gdal.h>

#define BATCH 4096

static void merge(Statistics *total, const double *values, size_t count)
{
    double min = total->count ? total->min : INFINITY, max = total->count ? total->max : -INFINITY;
    double sum = 0, squares = 0;
    for (size_t i = 0; i < count; i++) {
        double step = values[i] - values[0];
        min = MIN(min, values[i]);
        max = MAX(max, values[i]);
        sum += step;
        squares += step * step;
    }
    double added = (double)count, all = added + (double)total->count,
           gap = values[0] + sum / added - total->mean;
    *total = (Statistics){total->count + count, min, max, total->mean + gap * (added / all),
                          total->squares + squares - sum * sum / added +
                              gap * gap * (added / all) * (double)total->count};
}

static void to_doubles(const SampleType *type, const void *samples, double *values, size_t count)
{
    GDALDataType known = GDALGetDataTypeByName(type->name);
    for (size_t i = 0; known == GDT_Unknown && i < count; i++)
        values[i] = ((const int8_t *)samples)[i];
    if (known != GDT_Unknown)
        GDALCopyWords(samples, known, type->bytes, values, GDT_Float64, sizeof(double), (int)count);
}

void statistics_add(Statistics *statistics, const Scene *scene, uint32_t band, const void *samples,
                    size_t count)
{
    const char *text = scene_text(scene_band(scene, band), "nodata");
    uint8_t blank[SAMPLE_MAX_BYTES];
    double nodata = NAN, values[BATCH];
    if (*text && sample_encode(scene->type, g_ascii_strtod(text, NULL), blank))
        to_doubles(scene->type, blank, &nodata, 1);
    for (size_t done = 0; done < count; done += BATCH) {
        size_t size = MIN(count - done, BATCH), kept = 0;
        to_doubles(scene->type, (const uint8_t *)samples + done * scene->type->bytes, values, size);
        for (size_t i = 0; i < size; i++) {
            double value = values[i];
            values[kept] = value;
            kept += isfinite(value) && value != nodata;
        }
        if (kept)
            merge(statistics, values, kept);
    }
}

json_t *statistics_json(const Statistics *statistics)
{
    json_t *json = json_pack("{s:I}", "count", (json_int_t)statistics->count);
    if (statistics->count)
        json_object_update_new(
            json, json_pack("{s:o*, s:o*, s:o*, s:o*}", "min", json_real(statistics->min), "max",
                            json_real(statistics->max), "mean", json_real(statistics->mean), "stddev",
                            json_real(sqrt(fmax(statistics->squares, 0) / (double)statistics->count))));
    return json;
}
