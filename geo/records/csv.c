/* Splits CSV into rows and fields, in two ways that give the same result.
 *
 * split_marked() is the fast way. It takes 64 bytes at a time as bit masks (marks.h), and finds the quoted
 * stretches as the running parity of the quotes. It gives up on a row that is unusual or incomplete.
 * csv_split_bytewise() then reads that row a byte at a time, and so defines what is valid. */
#include "geo/records/csv.h"

#include "geo/records/marks.h"

/* Moves `*at` from an opening quote to just past the one that closes it. False if the text ends first. */
static bool skip_quoted(const char **at, const char *end, size_t *lines, unsigned *bits)
{
    for (const char *p = *at + 1; p < end; p++) {
        *bits |= (unsigned char)*p;
        if (*p == '"') {
            if (p + 1 == end || p[1] != '"') {
                *at = p + 1;
                return true;
            }
            p++;
        } else if (*p == '\r' || (*p == '\n' && p[-1] != '\r')) {
            ++*lines;
        }
    }
    return false;
}

static const char *skip_spaces(const char *at, const char *end)
{
    while (at < end && *at == ' ')
        at++;
    return at;
}

static inline bool ends_field(char c, char delimiter)
{
    return c == delimiter || ((unsigned char)c <= '\r' && (c == '\n' || c == '\r'));
}

CsvResult csv_split_bytewise(Span text, bool final, char delimiter, CsvRow *row)
{
    const char *at = text.data, *end = text.data + text.size;
    unsigned bits = 0;
    size_t count = 0;
    row->lines = 1;
    for (;; at++) {
        const char *start = at;
        at = skip_spaces(at, end);
        if (at < end && *at == '"') {
            size_t lines = row->lines;
            if (!skip_quoted(&at, end, &row->lines, &bits))
                return final ? CSV_OPEN_QUOTE : CSV_NEED_MORE;
            at = skip_spaces(at, end);
            /* Two stray quotes would otherwise swallow the rows between them. */
            if (row->lines > lines && at < end && !ends_field(*at, delimiter))
                return CSV_OPEN_QUOTE;
        }
        for (; at < end && !ends_field(*at, delimiter); at++)
            bits |= (unsigned char)*at;
        if (count == CSV_MAX_COLUMNS)
            return CSV_TOO_WIDE;
        row->fields[count++] = (Span){start, (size_t)(at - start)};
        if (at == end || *at != delimiter)
            break;
    }
    Span rest = {at, (size_t)(end - at)};
    span_take(&rest, '\r');
    if (rest.size == 0 && !final)
        return CSV_NEED_MORE;
    span_take(&rest, '\n');
    row->text = (Span){text.data, (size_t)(at - text.data)};
    row->consumed = text.size - rest.size;
    row->ascii = bits < 0x80;
    row->count = count;
    return CSV_ROW;
}

/* The marks of up to MARKS_BYTES of the text from `offset` on. */
static inline void mark(Marker marker, Span text, size_t offset, char delimiter, Marks *marks)
{
    if (text.size - offset >= MARKS_BYTES) {
        marker(text.data + offset, delimiter, marks);
        return;
    }
    char padded[MARKS_BYTES] = {0};
    memcpy(padded, text.data + offset, text.size - offset);
    marker(padded, delimiter, marks);
}

/* Sets each bit that has an odd number of bits set at or below it. */
static inline uint64_t running_parity(uint64_t bits)
{
    for (unsigned shift = 1; shift < 64; shift *= 2)
        bits ^= bits << shift;
    return bits;
}

/* Gives up on a row of several lines, or with a quote that opens in the middle of a field. */
static inline bool split_marked(Span text, bool final, char delimiter, CsvRow *row)
{
    Marker marker = *marks_choices();
    const char *start = text.data;
    uint64_t high = 0, in_quotes = 0, may_open = 1;
    size_t count = 0, size = text.size;
    for (size_t offset = 0; offset < size; offset += MARKS_BYTES) {
        Marks marks;
        mark(marker, text, offset, delimiter, &marks);
        uint64_t ends = marks.feeds | marks.returns, own = (ends - 1) & ~ends;
        uint64_t delimiters = marks.delimiters & own, quotes = marks.quotes & own;
        if (quotes | in_quotes) {
            uint64_t quoted = running_parity(quotes) ^ in_quotes;
            if (quotes & quoted & ~((delimiters | quotes) << 1 | may_open))
                return false;
            delimiters &= ~quoted;
            in_quotes = -(quoted >> 63);
        }
        if (count + MARKS_BYTES >= CSV_MAX_COLUMNS)
            return false;
        may_open = (delimiters | quotes) >> 63;
        high |= marks.high & own;
        for (; delimiters; delimiters &= delimiters - 1) {
            const char *end = text.data + offset + __builtin_ctzll(delimiters);
            row->fields[count++] = (Span){start, (size_t)(end - start)};
            start = end + 1;
        }
        if (ends)
            size = offset + (size_t)__builtin_ctzll(ends);
    }
    Span rest = {text.data + size, text.size - size};
    span_take(&rest, '\r');
    if (in_quotes || (rest.size == 0 && !final))
        return false;
    span_take(&rest, '\n');
    row->fields[count] = (Span){start, (size_t)(text.data + size - start)};
    row->count = count + 1;
    row->text = (Span){text.data, size};
    row->consumed = text.size - rest.size;
    row->lines = 1;
    row->ascii = !high;
    return true;
}

CsvResult csv_split(Span text, bool final, char delimiter, CsvRow *row)
{
    return split_marked(text, final, delimiter, row) ? CSV_ROW
                                                     : csv_split_bytewise(text, final, delimiter, row);
}

uint64_t csv_count_lines(Span text)
{
    Marker marker = *marks_choices();
    uint64_t count = 0, after_return = 0;
    for (size_t offset = 0; offset < text.size; offset += MARKS_BYTES) {
        Marks marks;
        mark(marker, text, offset, ',', &marks);
        for (uint64_t ends = marks.returns | (marks.feeds & ~(marks.returns << 1 | after_return)); ends;
             ends &= ends - 1)
            count++;
        after_return = marks.returns >> 63;
    }
    return count;
}

/* Just past the last line end from `start` to `end`, or NULL. */
static const char *after_last_line(const char *start, const char *end)
{
    while (end > start && end[-1] != '\n' && end[-1] != '\r')
        end--;
    return end > start ? end : NULL;
}

static bool opens_field(const char *start, const char *quote, char delimiter)
{
    while (quote > start && quote[-1] == ' ')
        quote--;
    return quote == start || ends_field(quote[-1], delimiter);
}

size_t csv_whole_rows(Span text, char delimiter)
{
    /* A line feed may follow. */
    span_take_suffix(&text, "\r");
    const char *whole = text.data, *end = text.data + text.size;
    for (const char *at = text.data; at < end;) {
        const char *quote = memchr(at, '"', (size_t)(end - at));
        const char *line = after_last_line(at, quote ? quote : end);
        whole = line ? line : whole;
        if (!quote)
            break;
        at = quote;
        if (!opens_field(text.data, quote, delimiter))
            at++;
        else if (!skip_quoted(&at, end, &(size_t){0}, &(unsigned){0}))
            break;
    }
    return (size_t)(whole - text.data);
}

static inline bool is_padding(char c)
{
    return c == ' ' || c == '\t' || c == '\0';
}

static inline bool is_no_break_space(const char *at)
{
    return at[0] == '\xc2' && at[1] == '\xa0';
}

static inline Span trim(Span text)
{
    for (;;) {
        if (text.size && is_padding(*text.data))
            span_skip(&text, 1);
        else if (text.size && is_padding(text.data[text.size - 1]))
            text.size--;
        else if (text.size >= 2 && is_no_break_space(text.data))
            span_skip(&text, 2);
        else if (text.size >= 2 && is_no_break_space(text.data + text.size - 2))
            text.size -= 2;
        else
            return text;
    }
}

Span csv_value(Span field, GString *scratch)
{
    while (span_take(&field, ' '))
        continue;
    if (!span_take(&field, '"'))
        return trim(field);
    if (field.size && memchr(field.data, '"', field.size) == field.data + field.size - 1)
        return trim((Span){field.data, field.size - 1});
    g_string_truncate(scratch, 0);
    for (bool quoted = true; field.size;) {
        char c = *field.data;
        span_skip(&field, 1);
        if (quoted && c == '"' && !span_take(&field, '"'))
            quoted = false;
        else
            g_string_append_c(scratch, c);
    }
    return trim((Span){scratch->str, scratch->len});
}

void csv_append(GString *out, Span value, char delimiter)
{
    if (!span_has_any(value, (const char[]){delimiter, '"', '\r', '\n', '\0'})) {
        g_string_append_len(out, value.data, (gssize)value.size);
        return;
    }
    g_string_append_c(out, '"');
    for (size_t i = 0; i < value.size; i++) {
        if (value.data[i] == '"')
            g_string_append_c(out, '"');
        g_string_append_c(out, value.data[i]);
    }
    g_string_append_c(out, '"');
}
