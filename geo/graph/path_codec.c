/* Paths in order are a tree: each leaves out the ticks that it shares with the one before. */
#include "geo/graph/paths.h"

#define MAX_SHIFT 2048
#define FIRST_TICK_CODE 2

static void encode_signed(GString *out, int64_t value)
{
    encode_varint(out, value < 0 ? (uint64_t)-value * 2 - 1 : (uint64_t)value * 2);
}

static int64_t decode_signed(Decoder *in, uint64_t most)
{
    int64_t code = (int64_t)decode_varint(in, most * 2);
    return code % 2 ? -(code + 1) / 2 : code / 2;
}

void paths_encode_layout(const PathLayout *layout, GString *out)
{
    encode_varint(out, layout->scope);
    encode_varint(out, layout->count);
    for (const Feature *feature = layout->features; feature < layout->features + layout->count; feature++) {
        encode_varint(out, feature->kind);
        encode_string(out, span_of(feature->name));
        encode_double(out, feature->unit);
        encode_signed(out, feature->shift);
    }
}

static inline uint64_t code_of(int32_t tick, int64_t base)
{
    return (uint64_t)(tick > TICK_ANY ? tick - base + FIRST_TICK_CODE : tick == TICK_ANY);
}

void paths_encode(const PathSet *set, GString *out)
{
    const Path *paths = (const Path *)set->paths->data;
    size_t count = set->layout.count;
    int64_t bases[PATH_MAX_FEATURES] = {0};
    encode_varint(out, set->paths->len);
    for (size_t level = 0; level < count; level++) {
        bases[level] = MAX_TICK;
        for (guint i = 0; i < set->paths->len; i++)
            bases[level] =
                paths[i].ticks[level] > TICK_ANY ? MIN(bases[level], paths[i].ticks[level]) : bases[level];
        encode_signed(out, bases[level]);
    }
    for (guint i = 0; count && i < set->paths->len; i++) {
        const int32_t *ticks = paths[i].ticks;
        char *at = string_reserve(out, (size_t)PATH_MAX_FEATURES * VARINT_MAX_BYTES);
        size_t level = 0;
        if (i > 0) {
            while (level + 1 < count && ticks[level] == paths[i - 1].ticks[level])
                level++;
            uint64_t step =
                code_of(ticks[level], bases[level]) - code_of(paths[i - 1].ticks[level], bases[level]);
            at = varint_put(at, (step - 1) * count + level);
            level++;
        }
        for (; level < count; level++)
            at = varint_put(at, code_of(ticks[level], bases[level]));
        string_end_at(out, at);
    }
}

static bool decode_layout(Span bytes, PathLayout *layout)
{
    Decoder in = {.rest = bytes};
    layout->scope = decode_varint(&in, UINT64_MAX);
    layout->count = decode_varint(&in, PATH_MAX_FEATURES);
    for (Feature *feature = layout->features; feature < layout->features + layout->count; feature++) {
        feature->kind = (FeatureKind)decode_varint(&in, FEATURE_COLUMN);
        Span name = decode_bytes(&in, decode_varint(&in, FEATURE_NAME_BYTES - 1));
        memcpy(feature->name, name.data, name.size);
        feature->unit = decode_double(&in);
        feature->shift = (int)decode_signed(&in, MAX_SHIFT);
        in.failed |=
            !isfinite(feature->unit) || feature->unit <= 0 || strlen(feature->name) != name.size ||
            (feature->kind == FEATURE_CELL && (feature->shift < 0 || feature->shift > FEATURE_CELL_BITS));
    }
    return decode_finished(&in);
}

void paths_open(PathCursor *cursor, Span layout, Span paths)
{
    *cursor = (PathCursor){.in.rest = paths};
    cursor->in.failed = !decode_layout(layout, &cursor->layout);
    cursor->left = decode_varint(&cursor->in, cursor->layout.count ? paths.size : 1);
    for (size_t level = 0; level < cursor->layout.count; level++)
        cursor->bases[level] = decode_signed(&cursor->in, MAX_TICK);
}

bool paths_next(PathCursor *cursor)
{
    size_t count = cursor->layout.count;
    if (!cursor->left || cursor->in.failed)
        return false;
    cursor->left--;
    uint64_t step = cursor->started ? decode_varint(&cursor->in, (uint64_t)UINT32_MAX * count) : 0;
    cursor->level = count ? step % count : 0;
    for (size_t level = cursor->level; level < count; level++) {
        uint64_t *code = &cursor->codes[level];
        *code = cursor->started && level == cursor->level ? *code + step / count + 1
                                                          : decode_varint(&cursor->in, UINT32_MAX);
        int64_t tick = *code < FIRST_TICK_CODE ? TICK_NONE + (int64_t)*code
                                               : cursor->bases[level] + (int64_t)*code - FIRST_TICK_CODE;
        cursor->in.failed |= tick >= MAX_TICK;
        cursor->path.ticks[level] = (int32_t)MIN(tick, MAX_TICK);
    }
    cursor->started = true;
    return !cursor->in.failed;
}
