#include "geo/raster/bricking.h"

#include "base/error.h"
#include "base/io.h"
#include "geo/order.h"

/* A small scene is still cut into this many runs, and a large one into no more than that. */
#define FEW_RUNS 16
#define MANY_RUNS 2048
#define SHORT_RUN_BYTES (4 * MIB)
#define LONG_RUN_BYTES (32 * MIB)

/* A key's high half is the same for the bricks that one request is likely to want together. */
#define GROUP_SHIFT 32
/* On the Hilbert curve, those are a square of 8 by 8. */
#define HILBERT_GROUP_BITS 6

static uint64_t key_by_hilbert(const BrickLevel *level, uint32_t x, uint32_t y)
{
    uint64_t distance = 0;
    for (uint32_t half = 1U << g_bit_storage(MAX(level->columns, level->rows) - 1) >> 1; half; half >>= 1) {
        bool right = x & half, lower = y & half;
        distance = distance * 4 + ((right ? 3U : 0U) ^ lower);
        if (!lower) {
            uint32_t flip = right ? UINT32_MAX : 0, swapped = x ^ flip;
            x = y ^ flip;
            y = swapped;
        }
    }
    return distance * (UINT64_C(1) << (GROUP_SHIFT - HILBERT_GROUP_BITS));
}

static uint64_t key_by_row(const BrickLevel *level G_GNUC_UNUSED, uint32_t x, uint32_t y)
{
    return (uint64_t)y << GROUP_SHIFT | x;
}

static uint64_t key_by_column(const BrickLevel *level, uint32_t x, uint32_t y)
{
    return key_by_row(level, y, x);
}

static uint64_t key_by_diagonal(const BrickLevel *level, uint32_t x, uint32_t y)
{
    return key_by_row(level, y, level->rows + x - y);
}

static const struct {
    uint32_t width, height;
    uint64_t (*key)(const BrickLevel *level, uint32_t x, uint32_t y);
} ORDERS[ACCESS_COUNT] = {
    [ACCESS_BLOCKS] = {128, 128, key_by_hilbert},
    [ACCESS_LINES] = {512, 32, key_by_row},
    [ACCESS_COLUMNS] = {32, 512, key_by_column},
    [ACCESS_DIAGONAL] = {128, 128, key_by_diagonal},
};

uint32_t bricking_samples_below(uint32_t end, uint32_t scale)
{
    return (uint32_t)(((uint64_t)end + scale - 1 - scale / 2) / scale);
}

static bool measure(Bricking *bricking, const Scene *scene, GError **error)
{
    uint64_t count = 0;
    for (uint32_t scale = 1; bricking->level_count < (scene->canvas_start ? 1 : BRICKING_MAX_LEVELS);
         scale *= 2) {
        uint32_t width = bricking_samples_below(scene->width, scale);
        uint32_t height = bricking_samples_below(scene->height, scale);
        if (!width || !height)
            break;
        BrickLevel level = {width, height, (width - 1) / bricking->brick_width + 1,
                            (height - 1) / bricking->brick_height + 1, (uint32_t)count};
        bricking->levels[bricking->level_count++] = level;
        count += (uint64_t)level.columns * level.rows;
        if (count * scene->bands > BRICKING_MAX_PLANES)
            return fail(error, EINVAL, "it is too large: its bricks times its bands are more than %d",
                        BRICKING_MAX_PLANES);
    }
    bricking->brick_count = (uint32_t)count;
    return true;
}

static void arrange(Bricking *bricking, Access access, const BrickLevel *level, GArray *runs)
{
    uint64_t brick_bytes = bricking->plane_bytes * bricking->bands;
    uint64_t total_bytes = brick_bytes * bricking->brick_count;
    uint64_t least_bytes = MAX(MIN(total_bytes / FEW_RUNS, SHORT_RUN_BYTES), total_bytes / MANY_RUNS);
    uint64_t most_bytes = MAX(LONG_RUN_BYTES, 2 * least_bytes);
    uint32_t count = level->columns * level->rows;
    g_autofree Keyed *keys = g_new(Keyed, 2 * (size_t)count);
    for (uint32_t i = 0; i < count; i++)
        keys[i] = (Keyed){ORDERS[access].key(level, i % level->columns, i / level->columns), i, 0};
    order_by_key(keys, keys + count, count);
    for (uint32_t i = 0, position = level->first; i < count; i++, position++) {
        bricking->positions[level->first + keys[i].index] = position;
        bricking->places[position] = keys[i].index;
        bool starts_group = !i || keys[i].key >> GROUP_SHIFT != keys[i - 1].key >> GROUP_SHIFT;
        uint64_t bytes =
            position ? (position - g_array_index(runs, uint32_t, runs->len - 1)) * brick_bytes : 0;
        if (!position || bytes >= most_bytes || (starts_group && bytes >= least_bytes))
            g_array_append_val(runs, position);
    }
}

Bricking *bricking_new(const Scene *scene, GError **error)
{
    g_autoptr(Bricking) bricking = g_new0(Bricking, 1);
    bricking->brick_width = ORDERS[scene->access].width;
    bricking->brick_height = ORDERS[scene->access].height;
    bricking->bands = scene->bands;
    bricking->plane_bytes = (size_t)bricking->brick_width * bricking->brick_height * scene->type->bytes;
    g_assert(bricking->brick_width * bricking->brick_height == BRICK_PIXELS);
    if (!measure(bricking, scene, error))
        return NULL;
    bricking->positions = g_new(uint32_t, bricking->brick_count);
    bricking->places = g_new(uint32_t, bricking->brick_count);
    GArray *runs = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (uint32_t level = 0; level < bricking->level_count; level++)
        arrange(bricking, scene->access, &bricking->levels[level], runs);
    bricking->run_count = runs->len;
    bricking->runs = (uint32_t *)g_array_free(g_array_append_val(runs, bricking->brick_count), FALSE);
    return g_steal_pointer(&bricking);
}

void bricking_free(Bricking *bricking)
{
    if (!bricking)
        return;
    g_free(bricking->positions);
    g_free(bricking->places);
    g_free(bricking->runs);
    g_free(bricking);
}

uint32_t bricking_plane_count(const Bricking *bricking)
{
    return bricking->brick_count * bricking->bands;
}

uint32_t bricking_plane(const Bricking *bricking, Brick brick, uint32_t band)
{
    g_assert(brick.level < bricking->level_count);
    const BrickLevel *level = &bricking->levels[brick.level];
    return bricking->positions[level->first + brick.row * level->columns + brick.column] * bricking->bands +
           band;
}

Brick bricking_locate(const Bricking *bricking, uint32_t plane)
{
    g_assert(plane < bricking_plane_count(bricking));
    uint32_t position = plane / bricking->bands;
    uint32_t level = 0;
    while (level + 1 < bricking->level_count && bricking->levels[level + 1].first <= position)
        level++;
    uint32_t place = bricking->places[position], columns = bricking->levels[level].columns;
    return (Brick){level, place % columns, place / columns};
}

uint32_t bricking_run_of(const Bricking *bricking, uint32_t plane)
{
    uint32_t low = 0;
    for (uint32_t high = bricking->run_count; high - low > 1;) {
        uint32_t middle = low + (high - low) / 2;
        *(bricking->runs[middle] <= plane / bricking->bands ? &low : &high) = middle;
    }
    return low;
}
