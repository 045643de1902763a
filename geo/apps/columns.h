/* Finding the columns that an app was asked for, in the start of a file. */
#pragma once

#include "geo/records/schema.h"

typedef struct {
    char *const *names; /* or numbers, from 1 */
    size_t count;
    size_t key_count; /* those after the keys hold numbers */
    size_t *places;   /* gets their indexes */
} Wanted;

/* A table that has only what a RowReader needs, and its decimal mark. `head` is all of the file if `final`.
 * If every column is given by number, the file need have no header. Fails with EINVAL. */
Table *columns_find(Span head, bool final, const Wanted *wanted, GError **error);

/* Reads a cell of such a table. One with no digit is missing, which is NaN. Fails with EINVAL. */
bool columns_read_number(const Table *table, Span cell, double *value, GError **error);
