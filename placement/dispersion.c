#include "placement/dispersion.h"

#include "geo/geohash.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define SHA1_BYTES 20
#define GOLDEN_SHARE 0.382

struct Dispersion {
    const Disperser *sites;
    unsigned precision;
    GPtrArray *groups; /* In order of name, each an array of the indexes of its sites. */
};

typedef struct {
    double cost;
    size_t site;
} Draw;

static int compare_groups(const void *one, const void *other, void *sites)
{
    const Disperser *all = sites;
    return strcmp(all[*(const size_t *)one].group, all[*(const size_t *)other].group);
}

Dispersion *dispersion_new(const Disperser *sites, size_t count, unsigned precision)
{
    GPtrArray *groups = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    g_autofree size_t *sorted = g_new(size_t, count + 1);
    for (size_t i = 0; i < count; i++)
        sorted[i] = i;
    qsort_r(sorted, count, sizeof *sorted, compare_groups, (void *)sites);
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || compare_groups(&sorted[i - 1], &sorted[i], (void *)sites) != 0)
            g_ptr_array_add(groups, g_array_new(FALSE, FALSE, sizeof(size_t)));
        g_array_append_val(groups->pdata[groups->len - 1], sorted[i]);
    }
    return g_memdup2(&(Dispersion){sites, precision, groups}, sizeof(Dispersion));
}

void dispersion_free(Dispersion *dispersion)
{
    g_ptr_array_unref(dispersion->groups);
    g_free(dispersion);
}

static uint64_t virtual_node(const Dispersed *item)
{
    g_autoptr(GChecksum) sha1 = g_checksum_new(G_CHECKSUM_SHA1);
    const int64_t times[] = {GINT64_TO_LE(item->time_min), GINT64_TO_LE(item->time_max)};
    guint8 digest[SHA1_BYTES];
    g_checksum_update(sha1, (const guchar *)times, sizeof times);
    g_checksum_update(sha1, (const guchar *)item->cell, (gssize)strlen(item->cell) + 1);
    g_checksum_update(sha1, item->features, (gssize)item->feature_bytes);
    g_checksum_get_digest(sha1, digest, &(gsize){sizeof digest});
    return (uint64_t)digest[0] << 8 | digest[1];
}

static unsigned common_divisor(unsigned a, unsigned b)
{
    return b ? common_divisor(b, a % b) : a;
}

/* Cells go to the groups in turn from west to east, and each row starts some groups on from the one below. */
static uint64_t turn_of_cell(const char *cell, unsigned precision, unsigned group_count)
{
    uint64_t places[2] = {0};
    for (unsigned bit = 0; bit < precision * GEOHASH_CHARACTER_BITS; bit++) {
        unsigned index = bit / GEOHASH_CHARACTER_BITS;
        size_t digit =
            index < strlen(cell) ? strcspn(GEOHASH_ALPHABET, (const char[]){cell[index], '\0'}) : 0;
        places[bit % 2] =
            places[bit % 2] << 1 | (digit >> (GEOHASH_CHARACTER_BITS - 1 - bit % GEOHASH_CHARACTER_BITS) & 1);
    }
    unsigned stride = (unsigned)(group_count * GOLDEN_SHARE);
    while (common_divisor(stride, group_count) != 1)
        stride++;
    return places[0] + places[1] * stride;
}

/* The least of such costs falls to each site in proportion to its capacity. */
static double draw(const Disperser *site, uint64_t node)
{
    double uniform =
        ((double)(XXH3_64bits_withSeed(site->name, strlen(site->name), node) >> 12) + 0.5) / 0x1p52;
    return -log(uniform) / MAX(site->capacity, 1);
}

static int compare_draws(const void *one, const void *other)
{
    double a = ((const Draw *)one)->cost, b = ((const Draw *)other)->cost;
    return (a > b) - (a < b);
}

void dispersion_rank(const Dispersion *dispersion, const Dispersed *item, size_t *order, size_t wanted)
{
    g_assert(wanted == 0 || dispersion->groups->len > 0);
    uint64_t node = virtual_node(item);
    for (uint64_t turn =
             *item->cell ? turn_of_cell(item->cell, dispersion->precision, dispersion->groups->len) : node;
         wanted; turn++) {
        const GArray *group = dispersion->groups->pdata[turn % dispersion->groups->len];
        g_autofree Draw *draws = g_new(Draw, group->len);
        for (guint i = 0; i < group->len; i++) {
            size_t site = g_array_index(group, size_t, i);
            draws[i] = (Draw){draw(&dispersion->sites[site], node), site};
        }
        qsort(draws, group->len, sizeof *draws, compare_draws);
        for (guint i = 0; i < group->len && wanted; i++, wanted--)
            *order++ = draws[i].site;
    }
}
