/* What the tests of geo/ share: files in memory, and a view answered by scanning or from chunks. */
#pragma once

#include "base/error.h"
#include "base/io.h"
#include "geo/graph/graph.h"
#include "geo/records/filter.h"
#include "geo/records/organize.h"
#include "geo/records/piece.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/mman.h>

/* cmocka has a fail() of its own. */
#undef fail
#include <cmocka.h>

static inline void assert_no_error(const GError *error)
{
    if (error)
        fail_msg("%s", error->message);
}

static inline void assert_error(const GError *error, int code, const char *words)
{
    if (!error)
        fail_msg("no error, where one about \"%s\" was due", words);
    else if (error->code != code || !strstr(error->message, words))
        fail_msg("error %d \"%s\", where %d about \"%s\" was due", error->code, error->message, code, words);
}

static inline int memory_file(const void *data, size_t size)
{
    int fd = memfd_create("geo", MFD_CLOEXEC);
    assert_true(fd >= 0 && io_write(fd, data, size, NULL));
    return fd;
}

static inline bool append_bytes(const void *data, size_t size, void *string, GError **error G_GNUC_UNUSED)
{
    g_string_append_len(string, data, (gssize)size);
    return true;
}

static inline Table *detect_bytes(const char *data, size_t size, const char *name, const TableHints *hints,
                                  GError **error)
{
    g_auto(Fd) fd = memory_file(data, size);
    return table_detect(&(Input){fd, size, name, .hints = hints ? *hints : (TableHints){0}}, error);
}

/* Appends the rows of the first `unit_count` units. */
static inline bool merge_pieces(const Span *bytes, size_t count, uint32_t unit_count, GString *rows,
                                GError **error)
{
    g_autoptr(GPtrArray) pieces = g_ptr_array_new_with_free_func((GDestroyNotify)piece_free);
    for (size_t i = 0; i < count; i++) {
        Piece *piece = piece_open(bytes[i], error);
        if (!piece)
            return false;
        g_ptr_array_add(pieces, piece);
    }
    g_autoptr(GString) pending = g_string_new(NULL);
    Merging merging = {{.after_row = span_of("\n")}, pending, append_bytes, rows};
    for (uint32_t unit = 0; unit < unit_count; unit++) {
        for (size_t i = 0; i < count; i++)
            if (!piece_check(pieces->pdata[i], unit, error))
                return false;
        if (!pieces_merge((Piece **)pieces->pdata, count, unit, &merging, error))
            return false;
    }
    string_append(rows, span_of_string(pending));
    return true;
}

typedef struct {
    ChunkSummary summary;
    GString *bytes;
} Chunk;

/* What one site has, each chunk named by its index, and the piece that it gives. */
typedef struct {
    const GArray *chunks;
    GString *piece;
} Site;

static inline int site_open_chunk(const char *name, void *site, GError **error G_GNUC_UNUSED)
{
    const GString *bytes =
        g_array_index(((Site *)site)->chunks, Chunk, (int)g_ascii_strtoll(name, NULL, 10)).bytes;
    return memory_file(bytes->str, bytes->len);
}

static inline bool site_open_file(const void *file, Input *input, void *site G_GNUC_UNUSED,
                                  GError **error G_GNUC_UNUSED)
{
    const Span *text = file;
    *input = (Input){memory_file(text->data, text->size), text->size, .name = "a.csv"};
    return true;
}

static inline bool site_append(const void *data, size_t size, void *site, GError **error)
{
    return append_bytes(data, size, ((Site *)site)->piece, error);
}

/* Files are scanned in small blocks, so that rows lie across their ends. */
static inline void site_filter(Site *site, const char *terms, const Output *output, const FilterUnit *units,
                               size_t count, bool compress)
{
    size_t text_bytes = count && units->file ? ((const Span *)units->file)->size : 0;
    Filtering filtering = {terms,
                           .output = output,
                           .units = units,
                           .unit_count = count,
                           .compress = compress,
                           .block_bytes = text_bytes / 3 + 1,
                           .open_chunk = site_open_chunk,
                           .open_file = site_open_file,
                           .sink = site_append,
                           .context = site};
    assert_true(filter_run(&filtering, NULL));
}

static inline GString *scan_piece(Span text, const Table *table, const char *terms, const Output *output)
{
    Site site = {.piece = g_string_new(NULL)};
    site_filter(&site, terms, output, &(FilterUnit){.table = table, .file = &text, .range.end = FEED_TO_END},
                1, false);
    return site.piece;
}

/* Appends the rows of a view of one file. */
static inline bool scan_rows(const char *data, size_t size, const Table *table, const char *terms,
                             const Output *output, GString *rows, GError **error)
{
    g_autoptr(GString) piece = scan_piece((Span){data, size}, table, terms, output);
    return merge_pieces(&(Span){piece->str, piece->len}, 1, 1, rows, error);
}

static inline void chunk_clear(void *chunk)
{
    g_string_free(((Chunk *)chunk)->bytes, TRUE);
}

static inline GArray *chunks_new(void)
{
    GArray *chunks = g_array_new(FALSE, FALSE, sizeof(Chunk));
    g_array_set_clear_func(chunks, chunk_clear);
    return chunks;
}

static inline bool keep_chunk(const ChunkSummary *summary, Span bytes, void *chunks,
                              GError **error G_GNUC_UNUSED)
{
    g_array_append_vals(chunks, &(Chunk){*summary, g_string_new_len(bytes.data, (gssize)bytes.size)}, 1);
    return true;
}

static inline bool pass_segment(const Segment *segment, void *chunks G_GNUC_UNUSED,
                                GError **error G_GNUC_UNUSED)
{
    assert_true(segment->start < segment->end);
    return true;
}

/* An array of Chunk, or NULL. */
static inline GArray *organize_bytes(Span text, const Table *table, OrganizeSizes sizes, GError **error)
{
    g_auto(Fd) fd = memory_file(text.data, text.size);
    g_autoptr(GArray) chunks = chunks_new();
    Organizing organizing = {table,      &(Input){fd, text.size, .name = "a.csv"},
                             NULL,       sizes,
                             keep_chunk, pass_segment,
                             chunks,     .index = "auto"};
    return records_organize(&organizing, error) ? g_steal_pointer(&chunks) : NULL;
}

static inline GArray *organize_text(const GString *text, const Table *table, OrganizeSizes sizes)
{
    g_autoptr(GError) error = NULL;
    GArray *chunks = organize_bytes(span_of_string(text), table, sizes, &error);
    assert_no_error(error);
    return chunks;
}

/* As the manager decides it. */
static inline bool may_match(const View *view, const Chunk *whole)
{
    const ChunkSummary *chunk = &whole->summary;
    size_t graph_bytes = MIN(chunk->graph_bytes, whole->bytes->len);
    Span graph = {whole->bytes->str + whole->bytes->len - graph_bytes, graph_bytes};
    int64_t from = 0, to = 0;
    return view_may_hold_box(view, chunk->box) && graph_may_hold(graph, 0, view) &&
           (!view_times(view, &from, &to) || MAX(from, chunk->time_min) <= MIN(to, chunk->time_max));
}

#define SITE_COUNT 3

/* The piece of the chunks that were dealt to one site. */
static inline GString *chunk_piece(const GArray *chunks, const int *dealt, int site_number,
                                   const Table *table, const char *terms, const Output *output)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_full(chunks->len, g_free);
    g_autoptr(GArray) units = g_array_new(FALSE, FALSE, sizeof(FilterUnit));
    for (guint i = 0; i < chunks->len; i++) {
        uint32_t segment = (uint32_t)g_array_index(chunks, Chunk, i).summary.segment;
        if (dealt[i] != site_number)
            continue;
        if (!units->len || g_array_index(units, FilterUnit, units->len - 1).number != segment)
            g_array_append_vals(units,
                                &(FilterUnit){segment, table, (const char *const *)names->pdata + names->len,
                                              .chunk_bytes = MIB / 2},
                                1);
        g_array_index(units, FilterUnit, units->len - 1).chunk_count++;
        g_ptr_array_add(names, g_strdup_printf("%u", i));
    }
    Site site = {chunks, g_string_new(NULL)};
    site_filter(&site, terms, output, (FilterUnit *)units->data, units->len, site_number == 0);
    return site.piece;
}

/* Appends the rows of a view, from chunks dealt at random among sites. Adds to `*bytes_read`. */
static inline bool chunk_rows(const GArray *chunks, const Table *table, const char *terms,
                              const Output *output, GRand *random, GString *rows, uint64_t *bytes_read,
                              GError **error)
{
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autofree int *dealt = g_new0(int, chunks->len);
    uint32_t unit_count = 0;
    for (guint i = 0; i < chunks->len; i++) {
        const ChunkSummary *summary = &g_array_index(chunks, Chunk, i).summary;
        dealt[i] =
            may_match(view, &g_array_index(chunks, Chunk, i)) ? g_rand_int_range(random, 0, SITE_COUNT) : -1;
        unit_count = (uint32_t)summary->segment + 1;
    }
    GString *pieces[SITE_COUNT];
    Span bytes[SITE_COUNT];
    for (int i = 0; i < SITE_COUNT; i++) {
        pieces[i] = chunk_piece(chunks, dealt, i, table, terms, output);
        bytes[i] = span_of_string(pieces[i]);
        g_autoptr(Piece) piece = piece_open(bytes[i], NULL);
        *bytes_read += piece_bytes_read(piece);
    }
    bool ok = merge_pieces(bytes, SITE_COUNT, unit_count, rows, error);
    for (int i = 0; i < SITE_COUNT; i++)
        g_string_free(pieces[i], TRUE);
    return ok;
}
