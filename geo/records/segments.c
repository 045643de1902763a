#include "geo/records/segments.h"

#include "base/io.h"

#include <xxhash.h>

#define TRAIL_SEGMENTS 8
#define SMALL_BYTES (128 * KIB)
#define MAX_TRAIL_BYTES (64 * MIB)

G_DEFINE_AUTOPTR_CLEANUP_FUNC(XXH3_state_t, XXH3_freeState)

static bool refill(Source *source, GError **error)
{
    return source->window.size || source_read(source, error);
}

/* Whether what follows a segment's last byte leaves its last row and its count of lines as they were. */
static bool ends_cleanly(char last, Span next)
{
    if (last == '\n' || next.size == 0)
        return true;
    return last == '\r' ? *next.data != '\n' : *next.data == '\n' || *next.data == '\r';
}

static bool confirm(Source *source, const Segment *segment, bool *same, GError **error)
{
    g_autoptr(XXH3_state_t) hash = XXH3_createState();
    XXH3_64bits_reset(hash);
    uint64_t left = segment->end - segment->start;
    char last = '\n';
    for (;;) {
        if (!refill(source, error))
            return false;
        size_t size = MIN(left, source->window.size);
        if (size == 0)
            break;
        XXH3_64bits_update(hash, source->window.data, size);
        last = source->window.data[size - 1];
        span_skip(&source->window, size);
        left -= size;
    }
    *same = left == 0 && XXH3_64bits_digest(hash) == segment->checksum && ends_cleanly(last, source->window);
    return true;
}

bool segments_confirm(const Table *table, const Input *input, const Segment *segments, size_t *count,
                      GError **error)
{
    if (*count == 0)
        return true;
    g_auto(Source) source = source_of(table_read(table, input, segments->start, FEED_TO_END));
    for (size_t i = 0; i < *count; i++) {
        bool same = false;
        if (!confirm(&source, &segments[i], &same, error))
            return false;
        *count = same ? *count : i;
    }
    return true;
}

size_t segments_worth_keeping(const Segment *segments, size_t count)
{
    size_t first = count;
    for (uint64_t trail = 0; first > 0; first--) {
        uint64_t size = segments[first - 1].end - segments[first - 1].start;
        if ((first < count && size > MAX(trail * 2, SMALL_BYTES)) || trail + size > MAX_TRAIL_BYTES)
            break;
        trail += size;
    }
    return count - first >= TRAIL_SEGMENTS ? first : count;
}
