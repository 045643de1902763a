#include "geo/geohash.h"

#include "base/error.h"
#include "base/text.h"

#include <string.h>

#define AXIS_STEPS (1 << (GEOHASH_KEY_BITS / 2))

static const char BASE32[] = GEOHASH_ALPHABET;
static const char BASE16[] = "0123456789abcdef";

static bool check(const char *cell, const char *alphabet, size_t max_length, GError **error)
{
    size_t length = strlen(cell);
    if (length == 0 || length > max_length)
        return fail(error, EINVAL, "a geohash has 1 to %zu characters, not %zu", max_length, length);
    if (strspn(cell, alphabet) == length)
        return true;
    g_autofree char *shown = text_printable(cell);
    return fail(error, EINVAL, "\"%s\" is not a geohash: only %s may appear in one", shown, alphabet);
}

bool geohash_check(const char *cell, GError **error)
{
    return check(cell, BASE32, GEOHASH_MAX_LENGTH, error);
}

bool geohash_overlap(const char *a, const char *b)
{
    return *a && *b && strncmp(a, b, MIN(strlen(a), strlen(b))) == 0;
}

/* Which of the equal steps from -limit to limit holds `degrees`. */
static uint64_t axis_step(double degrees, double limit)
{
    double width = 2 * limit / AXIS_STEPS;
    int64_t step = MIN((int64_t)((degrees + limit) / width), AXIS_STEPS - 1);
    /* The sum can round a point just short of an edge onto it. The edge itself is exact. */
    if (degrees < (double)step * width - limit)
        step--;
    return (uint64_t)step;
}

/* Moves bit n to bit 2n. */
static uint64_t spread(uint64_t bits)
{
    bits = (bits | bits << 16) & 0x0000ffff0000ffff;
    bits = (bits | bits << 8) & 0x00ff00ff00ff00ff;
    bits = (bits | bits << 4) & 0x0f0f0f0f0f0f0f0f;
    bits = (bits | bits << 2) & 0x3333333333333333;
    return (bits | bits << 1) & 0x5555555555555555;
}

uint64_t geohash_key(double lat, double lon)
{
    return spread(axis_step(lon, 180)) << 1 | spread(axis_step(lat, 90));
}

void geohash_format(uint64_t key, unsigned length, char cell[GEOHASH_MAX_LENGTH + 1])
{
    g_assert(length <= GEOHASH_MAX_LENGTH);
    for (unsigned i = 0; i < length; i++)
        cell[i] = BASE32[key >> (GEOHASH_KEY_BITS - (i + 1) * GEOHASH_CHARACTER_BITS) & 31];
    cell[length] = '\0';
}

static GeoBox bisect(const char *cell, const char *alphabet, int character_bits, bool latitude)
{
    GeoBox box = {-180, -90, 180, 90};
    for (; *cell; cell++) {
        ptrdiff_t bits = strchr(alphabet, *cell) - alphabet;
        for (int bit = character_bits - 1; bit >= 0; bit--) {
            double *low = latitude ? &box.south : &box.west;
            double *high = latitude ? &box.north : &box.east;
            *(bits >> bit & 1 ? low : high) = (*low + *high) / 2;
            latitude = !latitude;
        }
    }
    return box;
}

GeoBox geohash_bounds(const char *cell)
{
    return bisect(cell, BASE32, GEOHASH_CHARACTER_BITS, false);
}

bool geohash16_bounds(const char *cell, GeoBox *bounds, GError **error)
{
    if (!check(cell, BASE16, GEOHASH16_MAX_LENGTH, error))
        return false;
    *bounds = bisect(cell, BASE16, 4, true);
    return true;
}

GeoBox geohash_points(GeoBox bounds)
{
    if (bounds.east < 180)
        bounds.east = nextafter(bounds.east, -INFINITY);
    if (bounds.north < 90)
        bounds.north = nextafter(bounds.north, -INFINITY);
    return bounds;
}
