#include "geo/records/sample.h"

#include "base/io.h"

#define SAMPLE_MAX_BYTES MIB
#define SAMPLE_MAX_CELLS 200000

Sample *sample_new(const Input *input)
{
    Sample *sample = g_new0(Sample, 1);
    sample->input = input;
    sample->strings = g_string_chunk_new(64 * KIB);
    return sample;
}

void sample_free(Sample *sample)
{
    for (size_t i = 0; i < sample->count; i++)
        g_free(sample->rows[i].cells);
    g_string_chunk_free(sample->strings);
    g_free(sample);
}

static Span keep(Sample *sample, Span text)
{
    return (Span){g_string_chunk_insert_len(sample->strings, text.data, (gssize)text.size), text.size};
}

bool sample_read(Sample *sample, const Table *table, GError **error)
{
    g_auto(RowReader) reader = row_reader_of_file(sample->input, table);
    size_t columns = table->names->len;
    while (sample->count < MIN(SAMPLE_MAX_ROWS, SAMPLE_MAX_CELLS / columns) &&
           reader.offset < table->data_offset + SAMPLE_MAX_BYTES) {
        int status = row_reader_next(&reader, error);
        if (status <= 0)
            return status == 0;
        Span *cells = g_new(Span, columns);
        for (size_t i = 0; i < columns; i++)
            cells[i] = keep(sample, row_cell(reader.row, i));
        sample->rows[sample->count++] = (SampleRow){reader.row->line, keep(sample, reader.row->csv.text),
                                                    cells, reader.offset, reader.next_line};
    }
    return true;
}

void sample_drop_first(Sample *sample, Table *table)
{
    table->data_offset = sample->rows[0].next_offset;
    table->data_line = sample->rows[0].next_line;
    g_free(sample->rows[0].cells);
    memmove(sample->rows, sample->rows + 1, --sample->count * sizeof *sample->rows);
}
