/* A piece: what one site gives towards a view. It has the matching rows of some units, finished for output,
 * each with its line in the source. Merging pieces puts those back in order, so a view has the same bytes
 * whether a file was scanned or organised, and wherever its chunks lie. piece.c gives the bytes. */
#pragma once

#include "base/io.h"
#include "geo/records/output.h"

/* Writing. Several threads may each make frames, to be joined in order of unit and line. */

typedef struct PieceWriter PieceWriter;

PieceWriter *piece_writer_new(bool compress);
void piece_writer_free(PieceWriter *writer);

/* Adds a row, without its line end. */
void piece_writer_add(PieceWriter *writer, uint32_t unit, uint64_t line, Span row);

/* Says that the unit's rows are not to be used, and why. */
void piece_writer_fail(PieceWriter *writer, uint32_t unit, const GError *cause);

/* Hands the sink the frames so far: an empty one if there are none, to show that work goes on. */
bool piece_writer_drain(PieceWriter *writer, ByteSink sink, void *context, GError **error);

/* What goes before the frames, and what after `size` bytes of them. */
bool piece_write_start(ByteSink sink, void *context, GError **error);
bool piece_write_end(uint64_t size, uint64_t bytes_read, ByteSink sink, void *context, GError **error);

/* Reading. */

typedef struct Piece Piece;

/* `bytes` must outlive it. Fails with EBADMSG if they are cut short or damaged, ENOTSUP if they are newer. */
Piece *piece_open(Span bytes, GError **error);
void piece_free(Piece *piece);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Piece, piece_free)

/* From chunks and files, to make it. */
uint64_t piece_bytes_read(const Piece *piece);

/* Fails as the unit did, if it did. */
bool piece_check(const Piece *piece, uint32_t unit, GError **error);

typedef struct {
    Framing framing;
    GString *pending; /* Is handed to the sink and emptied whenever it is large. The rest is the caller's. */
    ByteSink sink;
    void *context;
} Merging;

/* Appends the rows of one unit. Fails with EBADMSG if two pieces hold the same row. */
bool pieces_merge(Piece *const *pieces, size_t count, uint32_t unit, const Merging *merging, GError **error);
