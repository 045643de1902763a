#include "geo/records/source.h"

#include "base/io.h"

#define READ_BYTES (256 * KIB)

void source_init(Source *source, Feed *feed)
{
    *source = (Source){span_of(""), feed, g_string_new(NULL)};
}

void source_init_text(Source *source, Span text)
{
    *source = (Source){.window = text};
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
    bool ok = feed_fill(source->feed, source->text, MAX(READ_BYTES, source->window.size), error);
    source->window = span_of_string(source->text);
    return ok;
}
