#include "geo/records/blocks.h"

#include "geo/records/csv.h"
#include "geo/records/schema.h"

struct Blocks {
    Feed *feed;
    char delimiter;
    size_t bytes;
    GString *carried; /* What was read past the last block. */
    uint64_t offset, line;
};

Blocks *blocks_new(const Table *table, const Input *input, TextRange range, size_t bytes)
{
    if (!range.line)
        range = (TextRange){table->data_offset, FEED_TO_END, table->data_line};
    Blocks blocks = {table_read(table, input, range.start, range.end),
                     table->delimiter,
                     bytes,
                     g_string_new(NULL),
                     range.start,
                     range.line};
    return g_memdup2(&blocks, sizeof blocks);
}

void blocks_free(Blocks *blocks)
{
    feed_free(blocks->feed);
    g_string_free(blocks->carried, TRUE);
    g_free(blocks);
}

static bool read_rows(Blocks *blocks, GString *text, size_t *size, GError **error)
{
    for (size_t most = blocks->bytes;; most *= 2) {
        if (!feed_fill(blocks->feed, text, most - MIN(most, text->len), error))
            return false;
        bool all = blocks->feed->ended && text->len <= most;
        *size = all ? text->len : csv_whole_rows((Span){text->str, most}, blocks->delimiter);
        if (*size || all)
            return true;
        *size = most;
        if (most > CSV_MAX_ROW_BYTES + 2)
            return true;
    }
}

bool blocks_next(Blocks *blocks, Block *block, GError **error)
{
    GString *text = g_string_truncate(block->text, 0);
    string_append(text, span_of_string(blocks->carried));
    size_t size = 0;
    if (!read_rows(blocks, text, &size, error))
        return false;
    uint64_t lines = csv_count_lines((Span){text->str, size});
    for (size_t half = 0; lines > BLOCK_MAX_LINES &&
                          (half = csv_whole_rows((Span){text->str, size / 2}, blocks->delimiter));) {
        size = half;
        lines = csv_count_lines((Span){text->str, size});
    }
    string_append(g_string_truncate(blocks->carried, 0), (Span){text->str + size, text->len - size});
    *block = (Block){g_string_truncate(text, size), blocks->offset, blocks->line, blocks->line + lines};
    blocks->offset += size;
    blocks->line += lines;
    return true;
}

bool blocks_ended(const Blocks *blocks)
{
    return blocks->feed->ended && blocks->carried->len == 0;
}
