/* Counts lines, words and bytes. A word is what lies between ASCII white space. */
#include "geo/apps/app.h"

#include "base/error.h"
#include "geo/records/feed.h"

#include <inttypes.h>

typedef struct {
    uint64_t lines, words, bytes;
} Counts;

static void *open_wc(char **args, GError **error)
{
    if (*args)
        error_set(error, EINVAL, "wc takes no arguments");
    return *args ? NULL : g_new0(Counts, 1);
}

static inline bool is_space(uint8_t byte)
{
    return (byte == ' ') | ((uint8_t)(byte - '\t') <= '\r' - '\t');
}

/* Blocks of a fixed size let the compiler use vectors. */
static void count(Counts *counts, const uint8_t *data, size_t size, uint8_t before)
{
    enum {
        BLOCK = 128
    };
    counts->bytes += size;
    counts->lines += *data == '\n';
    counts->words += is_space(before) & !is_space(*data);
    size_t at = 1;
    for (; at + BLOCK <= size; at += BLOCK) {
        uint8_t lines = 0;
        uint8_t words = 0;
        for (const uint8_t *block = data + at, *byte = block; byte != block + BLOCK; byte++) {
            lines = (uint8_t)(lines + (*byte == '\n'));
            words = (uint8_t)(words + (is_space(byte[-1]) & !is_space(*byte)));
        }
        counts->lines += lines;
        counts->words += words;
    }
    for (; at < size; at++) {
        counts->lines += data[at] == '\n';
        counts->words += is_space(data[at - 1]) & !is_space(data[at]);
    }
}

static void print(FILE *output, const Counts *counts)
{
    (void)fprintf(output, "%" PRIu64 " %" PRIu64 " %" PRIu64 "\n", counts->lines, counts->words,
                  counts->bytes);
}

static bool run_wc(void *counts, AppTask *task, GError **error)
{
    g_auto(Source) source = source_of(feed_of_stream(task->input));
    for (uint8_t last = ' '; !source_is_final(&source); span_skip(&source.window, source.window.size)) {
        if (!source_read(&source, error))
            return false;
        if (!source.window.size)
            continue;
        count(counts, (const uint8_t *)source.window.data, source.window.size, last);
        last = (uint8_t)source.window.data[source.window.size - 1];
    }
    print(task->output, counts);
    return true;
}

static bool merge_wc(AppMerge *merge, Span line)
{
    Counts *counts = merge->state;
    return app_add_count(&line, &counts->lines) && app_add_count(&line, &counts->words) &&
           app_add_count(&line, &counts->bytes) && !line.size;
}

static void finish_wc(AppMerge *merge)
{
    print(merge->output, merge->state);
}

const App app_wc = {"wc", 0.1, false, open_wc, g_free, run_wc, merge_wc, finish_wc};
