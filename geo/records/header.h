/* Finds the header of a table among titles and comments, and the separator with it. */
#pragma once

#include "geo/records/row.h"

#define HEADER_MAX_LINES 1000

typedef struct {
    uint64_t line;      /* Of the header, from 1; 0 if no line names both latitude and longitude. */
    uint64_t lost_line; /* Unless 0, a line above the header that looks like one of its rows. */
} HeaderPlace;

/* Looks through `text`, the start of a file and all of it if `final`. If there is a header, fills in the
 * table's delimiter, header and names, and where its rows start. */
HeaderPlace header_find(Span text, bool final, const TableHints *hints, Table *table);

/* The same for a table whose rows have a geometry: the header is found from the first of those. */
HeaderPlace header_find_over_geometry(Span text, bool final, Table *table);

/* Chooses the table's latitude and longitude columns. Fails with EINVAL if two fit equally well. */
bool header_choose_position(Table *table, const TableHints *hints, GError **error);

/* Appends the fields of a line to `names`, which owns them. */
void header_read_names(Row *row, GPtrArray *names);

void header_skip_line(Span *text);
