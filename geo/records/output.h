/* The columns and the format of a view. An Output never changes, so threads may share it. */
#pragma once

#include "geo/records/table.h"
#include "geo/view.h"

typedef struct Output Output;

/* The output of `view` over these files: the union of their columns, matched by name, in order of first
 * appearance. Fails with EINVAL if a term names a column that no file has, or several of one file. */
Output *output_new(Table *const *tables, size_t count, const View *view, GError **error);

/* A view is its header, then each row between these two, and then its trailer. */
typedef struct {
    Span header;                /* Of CSV: as written, if all files agree, and empty if there are none. */
    Span before_row, after_row; /* The second is one byte at most. */
    Span trailer;
    bool joins; /* The first byte before the first row is to be a space. */
} Framing;

/* It lasts as long as the output. */
Framing output_framing(const Output *output);

/* The output as versioned bytes, the same on every machine. */
GBytes *output_save(const Output *output);

/* The reverse of output_save(). Fails with EBADMSG if the bytes are damaged, ENOTSUP if they are newer. */
Output *output_load(const void *data, size_t size, GError **error);

void output_free(Output *output);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Output, output_free)
