/* A window that moves forward over a feed. */
#pragma once

#include "geo/records/feed.h"

typedef struct {
    Span window; /* What has been read and not used. The caller advances it with span_skip(). */
    Feed *feed;
    GString *text;
} Source;

/* Takes the feed. */
void source_init(Source *source, Feed *feed);
/* One whose window is all of `text`, which must outlive it. */
void source_init_text(Source *source, Span text);
void source_clear(Source *source);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Source, source_clear)

/* Lengthens the window, which moves it. */
bool source_read(Source *source, GError **error);

/* Whether the window reaches the end. */
static inline bool source_is_final(const Source *source)
{
    return !source->feed || source->feed->ended;
}
