/* Which columns hold a row's position, and whether most rows then have one. */
#include "geo/records/sample.h"

#include "base/error.h"
#include "geo/records/header.h"
#include "geo/records/names.h"
#include "geo/spelling.h"

#include <inttypes.h>

#define GEOMETRY_WORDS "geometry geom wkt wkb geojson shape footprint"

typedef enum {
    SHAPES_NONE,
    SHAPES_POINTS, /* or shapes that are not in degrees */
    SHAPES_EXTENDED,
} Shapes;

static Shapes shapes_in(const Sample *sample, size_t column)
{
    Shapes found = SHAPES_NONE;
    for (size_t i = 0; i < sample->count && found != SHAPES_EXTENDED; i++) {
        Span cell = sample->rows[i].cells[column];
        if (!geometry_is_spelled(cell))
            continue;
        g_autoptr(Geometry) geometry = geometry_parse(cell, NULL);
        GeoBox box = geometry ? geometry_box(geometry) : GEO_BOX_EMPTY;
        bool extended = box.west < box.east || box.south < box.north;
        found = extended                                    ? SHAPES_EXTENDED
                : geometry || !spelling_starts_as_wkb(cell) ? SHAPES_POINTS
                                                            : found;
    }
    return found;
}

static bool use_geometry(Table *table, size_t column)
{
    table->lat = table->lon = column;
    table->has_geometry = true;
    return true;
}

static bool use_hinted_geometry(const char *hint, Table *table, GError **error)
{
    int column = names_find(table->names, hint);
    g_autofree char *list = names_list(table->names);
    return column >= 0
               ? use_geometry(table, (size_t)column)
               : fail(error, EINVAL, "the policy key geometry names \"%s\", which is not one column among %s",
                      span_excerpt(span_of(hint)).text, list);
}

bool sample_choose_place(const Sample *sample, bool has_coordinates, Table *table, GError **error)
{
    const TableHints *hints = &sample->input->hints;
    if (table->form == FORM_FEATURES)
        return use_geometry(table, table->names->len - 1);
    if (hints->geometry && (!has_coordinates || names_find(table->names, hints->geometry) != NAME_ABSENT))
        return use_hinted_geometry(hints->geometry, table, error);
    /* Beside lines and polygons, a latitude and a longitude are only their middles. */
    size_t best = 0;
    unsigned best_score = 0;
    bool tied = false;
    for (size_t column = 0; !(has_coordinates && (hints->lat || hints->lon)) && column < table->names->len;
         column++) {
        bool named = name_has_word(table->names->pdata[column], GEOMETRY_WORDS);
        Shapes shapes = named || !has_coordinates ? shapes_in(sample, column) : SHAPES_NONE;
        unsigned score =
            shapes == SHAPES_NONE || (has_coordinates && shapes == SHAPES_POINTS) ? 0 : 1u + named;
        tied = score == best_score ? score > 0 : tied && score < best_score;
        best = score > best_score ? column : best;
        best_score = MAX(best_score, score);
    }
    if (has_coordinates && !best_score)
        return header_choose_position(table, hints, error);
    g_autofree char *list = names_list(table->names);
    return best_score && !tied
               ? use_geometry(table, best)
               : fail(error, EINVAL, "%s could be the geometry: choose with the policy key geometry among %s",
                      tied ? "more than one column" : "no column", list);
}

/* Such as -999, which stands for a missing value. */
static bool is_all_nines(Span text)
{
    return span_has_any(text, "9") && !span_has_any(text, "12345678");
}

static bool refuse_positions(const SampleRow *row, const Table *table, GError **error)
{
    Excerpt lat = span_excerpt(row->cells[table->lat]);
    if (table->has_geometry)
        return fail(error, EINVAL,
                    "most geometries are not in degrees of longitude and latitude (line %" PRIu64
                    " has \"%s\"): convert them to WGS 84, " DETECT_IGNORE,
                    row->line, lat.text);
    return fail(error, EINVAL,
                "most rows have no position in decimal degrees (line %" PRIu64 " has latitude \"%s\" and "
                "longitude \"%s\"): name the columns with the policy keys lat and lon, " DETECT_IGNORE,
                row->line, lat.text, span_excerpt(row->cells[table->lon]).text);
}

bool sample_check_places(const Sample *sample, const Table *table, GError **error)
{
    g_autoptr(Row) row = row_new(table);
    const SampleRow *first_bad = NULL;
    size_t good = 0, bad = 0;
    for (size_t i = 0; i < sample->count; i++) {
        const SampleRow *kept = &sample->rows[i];
        g_auto(Place) place = {0};
        row_load(row, kept->line, kept->text);
        if (!place_of_row(row, &place, error))
            return false;
        Span lat = kept->cells[table->lat], lon = kept->cells[table->lon];
        if (!geo_box_is_empty(place.box)) {
            good++;
        } else if (lat.size && lon.size && (span_has_digit(lat) || span_has_digit(lon)) &&
                   !is_all_nines(lat) && !is_all_nines(lon)) {
            if (bad++ == 0)
                first_bad = kept;
        }
    }
    return bad <= good || refuse_positions(first_bad, table, error);
}
