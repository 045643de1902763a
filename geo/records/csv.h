/* The syntax of delimited text: RFC 4180, and what people write instead. A row ends at LF, CRLF or CR. A
 * quote is special only where it opens a field, spaces aside. */
#pragma once

#include "geo/span.h"

#define CSV_MAX_COLUMNS 4096
#define CSV_MAX_ROW_MIB 16
#define CSV_MAX_ROW_BYTES ((size_t)CSV_MAX_ROW_MIB << 20)
#define CSV_DELIMITERS ",;\t|"

typedef struct {
    Span text;       /* Without the line end. */
    size_t consumed; /* Bytes, with the line end. */
    size_t lines;    /* More than one if quotes hold line breaks. */
    bool ascii;
    size_t count;
    Span fields[CSV_MAX_COLUMNS]; /* As written, with quotes and padding. */
} CsvRow;

typedef enum {
    CSV_ROW,
    CSV_NEED_MORE,
    CSV_OPEN_QUOTE, /* A quote never closes, or closes on a later line in the middle of a field. */
    CSV_TOO_WIDE,
} CsvResult;

/* Splits the first row of `text`. `final` says that nothing follows the text. */
CsvResult csv_split(Span text, bool final, char delimiter, CsvRow *row);

/* The same without SIMD, which csv_split() leaves odd rows to. */
CsvResult csv_split_bytewise(Span text, bool final, char delimiter, CsvRow *row);

/* How many line ends the text has, in quotes or not. */
uint64_t csv_count_lines(Span text);

/* The size of the rows that certainly end within `text`, which starts with one. */
size_t csv_whole_rows(Span text, char delimiter);

/* The value of a field, without quotes and padding. It may lie in `scratch`, until that is next used. */
Span csv_value(Span field, GString *scratch);

/* The value of a column, which is blank if the row stops short of it. */
static inline Span csv_cell(const CsvRow *row, size_t column, GString *scratch)
{
    Span field = column < row->count ? row->fields[column] : span_of("");
    /* Bytes outside ASCII count as negative. */
    bool bare = field.size == 0 || ((int8_t)*field.data > '"' && (int8_t)field.data[field.size - 1] > ' ');
    return bare ? field : csv_value(field, scratch);
}

/* Appends `value` as one field, in quotes if it needs them. */
void csv_append(GString *out, Span value, char delimiter);
