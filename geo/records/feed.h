/* A feed gives bytes in order: those of a file, or those of another feed, decoded. A feed that is made from
 * another owns it. A Source holds the bytes of a feed that have been read but not yet used. */
#pragma once

#include "geo/span.h"

#define FEED_TO_END UINT64_MAX

/* The first member of each kind of feed. */
typedef struct Feed Feed;
struct Feed {
    /* Appends some bytes, about `wanted` at most, or makes other progress. Sets `ended` after the last. */
    bool (*step)(Feed *feed, GString *into, size_t wanted, GError **error);
    void (*clear)(Feed *feed); /* may be NULL */
    Feed *inner;
    bool ended;
};

/* Appends at least `wanted` bytes, and fewer only if the feed ends. */
bool feed_fill(Feed *feed, GString *into, size_t wanted, GError **error);

void feed_free(Feed *feed);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Feed, feed_free)

/* Reads with pread. Fails with EIO if the file stops short of `end`. `fd` stays the caller's. */
Feed *feed_of_file(int fd, uint64_t start, uint64_t end);

/* Reads from the descriptor's position until it ends. */
Feed *feed_of_stream(int fd);

/* The bytes must outlive the feed. */
Feed *feed_of_bytes(Span bytes);

/* The bytes of `inner` from `start` to `end`. */
Feed *feed_of_range(Feed *inner, uint64_t start, uint64_t end);

/* Reads one gzip member after another. Fails with EINVAL if they are damaged or cut short. */
Feed *feed_of_gzip(Feed *inner);

/* A window that moves forward over a feed. Without a feed, the window is all the text there is. */
typedef struct {
    Span window; /* What has been read and not used. The caller advances it with span_skip(). */
    Feed *feed;
    GString *text;
} Source;

/* Takes the feed. */
Source source_of(Feed *feed);
void source_clear(Source *source);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Source, source_clear)

/* Lengthens the window, which moves it. */
bool source_read(Source *source, GError **error);

/* Whether the window reaches the end. */
static inline bool source_is_final(const Source *source)
{
    return !source->feed || source->feed->ended;
}
