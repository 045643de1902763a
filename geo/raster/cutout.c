#include "geo/raster/cutout.h"

/* A cutout in the pixels of its level. */
typedef struct {
    int64_t x, y, stride;
} Lattice;

Cutout cutout_rows(const Cutout *cutout, uint32_t first, uint32_t count)
{
    Cutout rows = *cutout;
    rows.x = (uint32_t)(cutout->x + (int64_t)first * cutout->slant);
    rows.y += first * cutout->scale;
    rows.height = count;
    return rows;
}

void cutout_transform(const Cutout *cutout, const Scene *scene, double transform[6])
{
    uint32_t margin = cutout->scale / 2;
    double x = cutout->x - margin - cutout->slant / 2.0, y = cutout->y - margin;
    for (size_t i = 0; i < 6; i += 3) {
        const double *t = scene->transform + i;
        transform[i] = t[0] + (x * t[1] + y * t[2]);
        transform[i + 1] = t[1] * cutout->scale;
        transform[i + 2] = t[2] * cutout->scale + t[1] * cutout->slant;
    }
}

uint32_t cutout_level(const Cutout *cutout, const Bricking *bricking)
{
    uint32_t level = (uint32_t)g_bit_nth_lsf(cutout->scale, -1);
    return level < bricking->level_count && !cutout->wrap ? level : 0;
}

static Lattice lattice_of(const Cutout *cutout, uint32_t level)
{
    return (Lattice){cutout->x >> level, cutout->y >> level, cutout->scale >> level};
}

/* How many of `count` points, `stride` apart from `first` on, lie before `limit`. */
static int64_t count_before(int64_t limit, int64_t first, int64_t stride, int64_t count)
{
    return limit <= first ? 0 : MIN((limit - first - 1) / stride + 1, count);
}

void cutout_list_bricks(const Cutout *cutout, const Bricking *bricking, GArray *bricks)
{
    uint32_t level = cutout_level(cutout, bricking);
    Lattice at = lattice_of(cutout, level);
    int64_t width = bricking->brick_width, height = bricking->brick_height;
    for (int64_t row = 0, end = 0; row < cutout->height; row = end) {
        int64_t brick_row = (at.y + row * at.stride) / height;
        end = count_before((brick_row + 1) * height, at.y, at.stride, cutout->height);
        int64_t top = row * cutout->slant, bottom = (end - 1) * cutout->slant;
        int64_t first = at.x + MIN(top, bottom),
                last = at.x + MAX(top, bottom) + (cutout->width - 1) * at.stride;
        for (int64_t column = 0; column < bricking->levels[level].columns; column++)
            if ((column * width <= last && (column + 1) * width > first) ||
                (cutout->wrap && column * width <= last - cutout->wrap))
                g_array_append_vals(bricks, &(Brick){level, (uint32_t)column, (uint32_t)brick_row}, 1);
    }
}

void cutout_gather(uint8_t *to, const uint8_t *from, size_t count, size_t stride, size_t sample_bytes)
{
    if (stride == 1)
        memcpy(to, from, count * sample_bytes);
    /* A size that is known makes each copy one instruction. */
    else if (sample_bytes == 1)
        for (size_t i = 0; i < count; i++)
            to[i] = from[i * stride];
    else if (sample_bytes == 2)
        for (size_t i = 0; i < count; i++)
            memcpy(to + i * 2, from + i * stride * 2, 2);
    else
        for (size_t i = 0; i < count; i++)
            memcpy(to + i * sample_bytes, from + i * stride * sample_bytes, sample_bytes);
}

void cutout_paint(const Cutout *cutout, const Bricking *bricking, Brick brick, const uint8_t *plane,
                  uint8_t *samples, size_t sample_bytes)
{
    Lattice at = lattice_of(cutout, brick.level);
    int64_t width = bricking->brick_width, top = (int64_t)brick.row * bricking->brick_height;
    int64_t left = brick.column * width, right = MIN(left + width, bricking->levels[brick.level].width);
    int64_t end_row = count_before(top + bricking->brick_height, at.y, at.stride, cutout->height);
    for (int64_t row = count_before(top, at.y, at.stride, cutout->height); row < end_row; row++) {
        for (int64_t lap = 0; lap <= (cutout->wrap != 0); lap++) {
            int64_t x = at.x + row * cutout->slant - lap * cutout->wrap;
            int64_t first = count_before(left, x, at.stride, cutout->width);
            int64_t count = count_before(right, x, at.stride, cutout->width) - first;
            int64_t from = (at.y + row * at.stride - top) * width + x + first * at.stride - left;
            if (count > 0)
                cutout_gather(samples + (size_t)(row * cutout->width + first) * sample_bytes,
                              plane + (size_t)from * sample_bytes, (size_t)count, (size_t)at.stride,
                              sample_bytes);
        }
    }
}
