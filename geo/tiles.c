/* A group is, from its lowest bit: 5 bits of its zoom plus one, 3 of the logarithm of its side, and then the
 * bits of its column and its row among groups, in turn. */
#include "geo/tiles.h"

enum {
    ZOOM_BITS = 5,
    SIDE_BITS = 3,
    PLACE_SHIFT = ZOOM_BITS + SIDE_BITS,
    MAX_DIGITS = 8
};

static const char *parse_digits(const char *text, uint32_t *number)
{
    size_t count = strspn(text, G_CSET_DIGITS);
    if (!count || count > MAX_DIGITS || (count > 1 && *text == '0'))
        return NULL;
    *number = (uint32_t)strtoul(text, NULL, 10);
    return text + count;
}

bool tile_parse_number(const char *name, uint32_t *number)
{
    const char *rest = parse_digits(name, number);
    return rest && !*rest;
}

const char *tile_parse_row(const char *name, uint32_t *row)
{
    const char *rest = parse_digits(name, row);
    return rest && (*rest == '.' || *rest == '@') && rest[1] ? rest : NULL;
}

bool tile_parse(const char *zoom, const char *column, const char *name, Tile *tile)
{
    return tile_parse_number(zoom, &tile->z) && tile->z <= TILE_MAX_ZOOM &&
           tile_parse_number(column, &tile->x) && tile_parse_row(name, &tile->y) &&
           !((tile->x | tile->y) >> tile->z);
}

bool tile_parse_path(const char *path, Tile *tile)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    unsigned count = g_strv_length(names);
    return count >= 3 && tile_parse(names[count - 3], names[count - 2], names[count - 1], tile);
}

Tile tile_flip(Tile tile)
{
    tile.y = (1U << tile.z) - 1 - tile.y;
    return tile;
}

static uint64_t interleave(uint32_t x, uint32_t y)
{
    uint64_t place = 0;
    for (unsigned bit = 0; (x | y) >> bit; bit++)
        place |= (uint64_t)((x >> bit & 1) | (y >> bit & 1) << 1) << 2 * bit;
    return place;
}

uint64_t tile_group(Tile tile, uint32_t side)
{
    uint32_t shift = MIN((uint32_t)g_bit_nth_lsf(side, -1), tile.z);
    return interleave(tile.x >> shift, tile.y >> shift) << PLACE_SHIFT | shift << ZOOM_BITS | (tile.z + 1);
}

/* Any number is taken for some group, since a pack's index may hold one. */
static uint32_t zoom_of(uint64_t group)
{
    return MIN((uint32_t)(group % (1U << ZOOM_BITS)) - 1, TILE_MAX_ZOOM);
}

static uint32_t shift_of(uint64_t group)
{
    return MIN((uint32_t)(group >> ZOOM_BITS) % (1U << SIDE_BITS), zoom_of(group));
}

Tile tile_group_corner(uint64_t group, uint32_t *side)
{
    Tile corner = {.z = zoom_of(group)};
    uint32_t shift = shift_of(group);
    for (unsigned bit = 0; bit + shift < corner.z; bit++) {
        corner.x |= (uint32_t)(group >> (PLACE_SHIFT + 2 * bit) & 1) << (bit + shift);
        corner.y |= (uint32_t)(group >> (PLACE_SHIFT + 2 * bit + 1) & 1) << (bit + shift);
    }
    *side = 1U << shift;
    return corner;
}

uint64_t tile_group_order(uint64_t group)
{
    uint32_t finer = TILE_MAX_ZOOM - zoom_of(group) + shift_of(group);
    return group >> PLACE_SHIFT << (2 * finer + PLACE_SHIFT) | zoom_of(group) << SIDE_BITS | shift_of(group);
}

static GeoBox bounds_of(Tile corner, uint32_t side)
{
    double count = (double)(1U << corner.z);
    return (GeoBox){
        corner.x / count * 360 - 180, atan(sinh(G_PI * (1 - 2 * (corner.y + side) / count))) / RADIANS,
        (corner.x + side) / count * 360 - 180, atan(sinh(G_PI * (1 - 2 * corner.y / count))) / RADIANS};
}

GeoBox tile_bounds(Tile tile)
{
    return bounds_of(tile, 1);
}

static GeoBox group_bounds(uint64_t group)
{
    uint32_t side = 0;
    Tile corner = tile_group_corner(group, &side);
    return bounds_of(corner, side);
}

bool tile_group_overlaps(uint64_t group, const char *cell)
{
    GeoBox own = group_bounds(group);
    GeoBox other = geohash_bounds(cell);
    return own.east > other.west && own.west < other.east && own.north > other.south &&
           own.south < other.north;
}

void tile_group_cell(uint64_t group, char cell[GEOHASH_MAX_LENGTH + 1])
{
    GeoBox box = group_bounds(group);
    geohash_format(geohash_key((box.south + box.north) / 2, (box.west + box.east) / 2), GEOHASH_MAX_LENGTH,
                   cell);
}
