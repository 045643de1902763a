/* Cutting a table's text into blocks of whole rows, for threads to read each by itself. */
#pragma once

#include "geo/records/table.h"

#define BLOCK_MAX_LINES (1 << 20)

typedef struct {
    GString *text; /* The caller's. */
    uint64_t offset, line, end_line;
} Block;

/* Where in the text to read. */
typedef struct {
    uint64_t start, end; /* `end` may be FEED_TO_END. */
    uint64_t line;       /* Of `start`; 0 for all the rows of the file. */
} TextRange;

typedef struct Blocks Blocks;

/* Each block has at most `bytes` and BLOCK_MAX_LINES, unless it is one row. The arguments must outlive it. */
Blocks *blocks_new(const Table *table, const Input *input, TextRange range, size_t bytes);
void blocks_free(Blocks *blocks);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Blocks, blocks_free)

/* A row that is too long, or never closes its quote, is left in the block for a RowReader to refuse. The last
 * block may be empty. */
bool blocks_next(Blocks *blocks, Block *block, GError **error);

bool blocks_ended(const Blocks *blocks);
