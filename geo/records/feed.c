#include "geo/records/feed.h"

#include "base/error.h"
#include "base/io.h"

#include <inttypes.h>
#include <zlib.h>

#define STEP_BYTES (256 * KIB)
#define GZIP_WINDOW_BITS (MAX_WBITS + 16)

bool feed_fill(Feed *feed, GString *into, size_t wanted, GError **error)
{
    for (size_t goal = into->len + wanted; into->len < goal && !feed->ended;) {
        if (!feed->step(feed, into, goal - into->len, error))
            return false;
    }
    return true;
}

void feed_free(Feed *feed)
{
    if (!feed)
        return;
    if (feed->clear)
        feed->clear(feed);
    feed_free(feed->inner);
    g_free(feed);
}

typedef struct {
    Feed feed;
    int fd;
    Span bytes;
    uint64_t offset, start, end;
} Window;

static Feed *window_new(Window window)
{
    return g_memdup2(&window, sizeof window);
}

static bool step_file(Feed *feed, GString *into, size_t wanted, GError **error)
{
    Window *file = (Window *)feed;
    wanted = MIN(wanted, file->end - file->offset);
    char *at = string_reserve(into, wanted);
    ssize_t got = io_read_at(file->fd, at, wanted, file->offset, error);
    if (got < 0)
        return false;
    string_end_at(into, at + got);
    file->offset += wanted;
    feed->ended = file->offset == file->end;
    return (size_t)got == wanted || fail(error, EIO, "the file ends before byte %" PRIu64, file->end);
}

Feed *feed_of_file(int fd, uint64_t start, uint64_t end)
{
    return window_new((Window){{.step = step_file, .ended = start >= end}, fd, .offset = start, .end = end});
}

static bool step_stream(Feed *feed, GString *into, size_t wanted, GError **error)
{
    char *at = string_reserve(into, wanted);
    ssize_t got = io_read(((Window *)feed)->fd, at, wanted, error);
    string_end_at(into, at + MAX(got, 0));
    feed->ended = (size_t)got < wanted;
    return got >= 0;
}

Feed *feed_of_stream(int fd)
{
    return window_new((Window){{.step = step_stream}, .fd = fd});
}

static bool step_bytes(Feed *feed, GString *into, size_t wanted G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    string_append(into, ((Window *)feed)->bytes);
    feed->ended = true;
    return true;
}

Feed *feed_of_bytes(Span bytes)
{
    return window_new((Window){{.step = step_bytes}, .bytes = bytes});
}

static bool step_range(Feed *feed, GString *into, size_t wanted, GError **error)
{
    Window *range = (Window *)feed;
    size_t before = into->len;
    uint64_t unwanted = range->start - MIN(range->start, range->offset);
    if (!feed_fill(feed->inner, into, unwanted ? MIN(unwanted, STEP_BYTES) : wanted, error))
        return false;
    size_t got = MIN(into->len - before, range->end - range->offset);
    g_string_erase(g_string_truncate(into, before + got), (gssize)before, (gssize)MIN(unwanted, got));
    range->offset += got;
    feed->ended = feed->inner->ended || range->offset == range->end;
    return true;
}

Feed *feed_of_range(Feed *inner, uint64_t start, uint64_t end)
{
    return window_new((Window){{.step = step_range, .inner = inner}, .start = start, .end = end});
}

typedef struct {
    Feed feed;
    z_stream zlib;
    GString *packed;
    bool between_members;
} Gzip;

static bool step_gzip(Feed *feed, GString *into, size_t wanted, GError **error)
{
    Gzip *gzip = (Gzip *)feed;
    z_stream *zlib = &gzip->zlib;
    if (zlib->avail_in == 0) {
        if (!feed_fill(feed->inner, g_string_truncate(gzip->packed, 0), STEP_BYTES, error))
            return false;
        zlib->next_in = (Bytef *)gzip->packed->str;
        zlib->avail_in = (uInt)gzip->packed->len;
    }
    /* Tape and some tools pad with zeros. */
    for (; gzip->between_members && zlib->avail_in && *zlib->next_in == 0; zlib->avail_in--)
        zlib->next_in++;
    if (gzip->between_members && zlib->avail_in == 0) {
        feed->ended = feed->inner->ended;
        return true;
    }
    zlib->avail_out = (uInt)MIN(wanted, STEP_BYTES);
    zlib->next_out = (Bytef *)string_reserve(into, zlib->avail_out);
    int status = inflate(zlib, Z_NO_FLUSH);
    string_end_at(into, (char *)zlib->next_out);
    gzip->between_members = status == Z_STREAM_END;
    if (gzip->between_members)
        status = inflateReset(zlib);
    return status == Z_OK || fail(error, EINVAL,
                                  "the gzip data is damaged (%s): copy the file again, or leave it out with "
                                  "the policy key ignore",
                                  zlib->msg ? zlib->msg : "it is cut short");
}

static void clear_gzip(Feed *feed)
{
    inflateEnd(&((Gzip *)feed)->zlib);
    g_string_free(((Gzip *)feed)->packed, TRUE);
}

Feed *feed_of_gzip(Feed *inner)
{
    Gzip *gzip = g_new(Gzip, 1);
    *gzip = (Gzip){{step_gzip, clear_gzip, inner, false}, .packed = g_string_new(NULL)};
    if (inflateInit2(&gzip->zlib, GZIP_WINDOW_BITS) != Z_OK)
        g_error("out of memory");
    return &gzip->feed;
}

Source source_of(Feed *feed)
{
    return (Source){span_of(""), feed, g_string_new(NULL)};
}

void source_clear(Source *source)
{
    feed_free(source->feed);
    if (source->text)
        g_string_free(source->text, TRUE);
    *source = (Source){0};
}

bool source_read(Source *source, GError **error)
{
    if (source_is_final(source))
        return true;
    g_string_erase(source->text, 0, (gssize)(source->text->len - source->window.size));
    /* Doubling keeps the work on one long row linear. */
    bool ok = feed_fill(source->feed, source->text, MAX(STEP_BYTES, source->window.size), error);
    source->window = span_of_string(source->text);
    return ok;
}
