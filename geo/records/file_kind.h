/* Tells files that hold no records, which views skip, from those whose records cannot be read. */
#pragma once

#include "geo/span.h"

typedef enum {
    NAMED_OTHER,
    NAMED_TABLE,    /* .csv, .tsv */
    NAMED_DOCUMENT, /* README, .md, .py, .png */
} NamedKind;

NamedKind file_kind_named(const char *name);

bool file_kind_is_gzip(Span start);

/* NetCDF or HDF5: by its first bytes, or by its name if those are not text. */
bool file_kind_is_grid(const char *name, Span start);

/* Fails with EINVAL if the first bytes show a container of records that is not read, such as ZIP or Parquet.
 */
bool file_kind_check_container(Span start, GError **error);

/* Fails with EINVAL if the text is JSON or XML with positions in it. */
bool file_kind_check_markup(Span text, GError **error);

/* Whether the text has lines that look like rows of values, whatever separates them. */
bool file_kind_has_rows(Span text);
