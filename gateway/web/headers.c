#include "gateway/web/headers.h"

#include "base/clock.h"

#include <glib.h>

#define TEXT "text/plain; charset=utf-8"
#define RANGE_UNIT "bytes="
#define BLANKS " \t"

static const MediaType media_types[] = {
    {"png", "image/png", false},
    {"jpg", "image/jpeg", false},
    {"jpeg", "image/jpeg", false},
    {"webp", "image/webp", false},
    {"avif", "image/avif", false},
    {"gif", "image/gif", false},
    {"pbf", "application/x-protobuf", false},
    {"mvt", "application/vnd.mapbox-vector-tile", false},
    {"tif", "image/tiff", false},
    {"tiff", "image/tiff", false},
    {"svg", "image/svg+xml", true},
    {"csv", "text/csv", true},
    {"tsv", "text/tab-separated-values", true},
    {"json", "application/json", true},
    {"geojson", "application/geo+json", true},
    {"parquet", "application/vnd.apache.parquet", false},
    {"nc", "application/x-netcdf", false},
    {"gz", "application/gzip", false},
    {"zip", "application/zip", false},
    {"txt", TEXT, true},
    {"md", TEXT, true},
    {"log", TEXT, true},
    {"wkt", TEXT, true},
    {"xml", TEXT, true},
    {"html", TEXT, true},
    {"htm", TEXT, true},
    {NULL, "application/octet-stream", false},
};

const MediaType *header_media_type(const char *name)
{
    const char *dot = strrchr(name, '.');
    const MediaType *media = media_types;
    while (media->extension && (!dot || g_ascii_strcasecmp(dot + 1, media->extension) != 0))
        media++;
    return media;
}

/* One that is too large becomes the largest. */
static bool take_number(const char **text, uint64_t *number)
{
    if (!g_ascii_isdigit(**text))
        return false;
    char *end = NULL;
    *number = g_ascii_strtoull(*text, &end, 10);
    *text = end;
    return true;
}

RangeKind header_range(const char *value, uint64_t size, uint64_t *start, uint64_t *length)
{
    *start = 0;
    *length = size;
    if (!value || g_ascii_strncasecmp(value, RANGE_UNIT, strlen(RANGE_UNIT)) != 0)
        return RANGE_WHOLE;
    uint64_t first = 0;
    uint64_t last = UINT64_MAX;
    value += strlen(RANGE_UNIT);
    bool has_first = take_number(&value, &first);
    if (*value++ != '-')
        return RANGE_WHOLE;
    bool has_last = take_number(&value, &last);
    if (value[strspn(value, BLANKS)] || (!has_first && !has_last) || first > last)
        return RANGE_WHOLE;
    if (!has_first) {
        first = size - MIN(last, size);
        last = UINT64_MAX;
    }
    if (first >= size)
        return RANGE_BEYOND;
    *start = first;
    *length = MIN(last, size - 1) - first + 1;
    return RANGE_PART;
}

bool header_has_tag(const char *value, const char *tag, bool weak)
{
    while (value && *(value += strspn(value, BLANKS ","))) {
        if (weak && g_str_has_prefix(value, "W/"))
            value += strlen("W/");
        size_t length = strcspn(value, BLANKS ",");
        if ((length == 1 && *value == '*') || (length == strlen(tag) && g_str_has_prefix(value, tag)))
            return true;
        value += length;
    }
    return false;
}

bool header_accepts_gzip(const char *value)
{
    while (value && *(value += strspn(value, BLANKS ","))) {
        size_t length = strcspn(value, ",");
        const char *weight = memchr(value, '=', length);
        if (strcspn(value, BLANKS ",;") == strlen("gzip") &&
            g_ascii_strncasecmp(value, "gzip", strlen("gzip")) == 0)
            return !weight || g_ascii_strtod(weight + 1, NULL) > 0;
        value += length;
    }
    return false;
}

HttpDate header_date(int64_t ns)
{
    HttpDate date;
    time_t seconds = timespec_from_ns(ns).tv_sec;
    /* No program here leaves the C locale. */
    (void)strftime(date.text, sizeof(date.text), "%a, %d %b %Y %H:%M:%S GMT",
                   gmtime_r(&seconds, &(struct tm){0}));
    return date;
}
