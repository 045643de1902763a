#include "geo/graph/paths.h"

#define BITMAP_BITS 16
/* Cells rule out the most rows, so they are widened only if there is no room for this many paths in each. */
#define PATHS_A_CELL 16
#define MIXER UINT64_C(0x9e3779b97f4a7c15)

int32_t feature_tick(const Feature *feature, double value)
{
    double tick = feature_position(feature, value);
    if (isnan(tick))
        return TICK_NONE;
    return fabs(tick) < MAX_TICK ? (int32_t)tick : TICK_ANY;
}

double feature_position(const Feature *feature, double value)
{
    double units = value / feature->unit;
    if (isnan(units))
        return NAN;
    double tick = floor(ldexp(CLAMP(units, -G_MAXDOUBLE, G_MAXDOUBLE), -feature->shift));
    return units < 0 ? MIN(tick, -1) : tick;
}

PathSet *paths_new(const PathLayout *layout)
{
    return g_memdup2(&(PathSet){*layout, g_array_new(FALSE, FALSE, sizeof(Path))}, sizeof(PathSet));
}

void paths_free(PathSet *set)
{
    g_array_unref(set->paths);
    g_free(set);
}

void paths_drop_repeats(PathSet *set)
{
    Path *paths = (Path *)set->paths->data;
    size_t mask = ((size_t)2 << g_bit_storage(set->paths->len)) - 1;
    g_autofree uint32_t *slots = g_new0(uint32_t, mask + 1);
    uint32_t kept = 0;
    for (guint i = 0; i < set->paths->len; i++) {
        size_t slot = checksum_of((Span){(const char *)&paths[i], sizeof(Path)}, 0) & mask;
        while (slots[slot] && memcmp(&paths[slots[slot] - 1], &paths[i], sizeof(Path)) != 0)
            slot = (slot + 1) & mask;
        if (slots[slot])
            continue;
        paths[kept] = paths[i];
        slots[slot] = ++kept;
    }
    g_array_set_size(set->paths, kept);
}

void paths_widen(PathSet *set, size_t feature, int steps)
{
    set->layout.features[feature].shift += steps;
    for (guint i = 0; steps && i < set->paths->len; i++) {
        int32_t *tick = &g_array_index(set->paths, Path, i).ticks[feature];
        *tick = *tick > TICK_ANY ? *tick >> MIN(steps, 31) : *tick;
    }
}

/* Counts the distinct ticks in a hashed bitmap, so the count is a little low if there are thousands. */
static size_t count_ticks(const PathSet *set, size_t feature)
{
    uint64_t seen[(1 << BITMAP_BITS) / 64] = {0};
    size_t count = 0;
    for (guint i = 0; i < set->paths->len; i++) {
        int32_t tick = g_array_index(set->paths, Path, i).ticks[feature];
        uint64_t bit = (uint64_t)tick * MIXER >> (64 - BITMAP_BITS);
        count += tick > TICK_ANY && !(seen[bit / 64] >> bit % 64 & 1);
        seen[bit / 64] |= (uint64_t)(tick > TICK_ANY) << bit % 64;
    }
    return count;
}

void paths_limit_ticks(PathSet *set, size_t feature, size_t most)
{
    while (count_ticks(set, feature) > MAX(most, 2))
        paths_widen(set, feature, 1);
}

static void drop_last_feature(PathSet *set)
{
    set->layout.features[--set->layout.count] = (Feature){0};
    for (guint i = 0; i < set->paths->len; i++)
        g_array_index(set->paths, Path, i).ticks[set->layout.count] = 0;
}

void paths_coarsen(PathSet *set, size_t most)
{
    do {
        size_t best = 0, best_count = 0;
        for (size_t i = 0; i < set->layout.count; i++) {
            size_t count = count_ticks(set, i);
            bool spared = set->layout.features[i].kind == FEATURE_CELL && count * PATHS_A_CELL <= most;
            if (!spared && count > MAX(best_count, 2)) {
                best = i;
                best_count = count;
            }
        }
        if (best_count)
            paths_limit_ticks(set, best, best_count * 3 / 4);
        else
            drop_last_feature(set);
        paths_drop_repeats(set);
    } while (set->paths->len > MAX(most, 1));
}

int paths_compare(const void *path, const void *other)
{
    const int32_t *a = ((const Path *)path)->ticks, *b = ((const Path *)other)->ticks;
    size_t level = 0;
    while (level + 1 < PATH_MAX_FEATURES && a[level] == b[level])
        level++;
    return (a[level] > b[level]) - (a[level] < b[level]);
}
