/* Collects the matching rows of one segment's chunks, and puts them back in the order of their file.
 *
 * It parses as few rows as it can. A stripe is skipped if its bounds rule out a match. Rows within a
 * stripe are sorted by time, so a range of times is found by binary search. A stripe that lies wholly
 * inside the view's place needs no test of position. */
#include "geo/records/gather.h"

#include "geo/order.h"
#include "geo/records/chunk.h"

#define PREFETCH_ROWS 16

struct Gatherer {
    bool dry;
    uint64_t unread_bytes;
    ChunkReader *reader;
    const Matcher *matcher;
    GString *text;
    GArray *matches; /* Keyed by line, with the offset and size of the text. */
    GArray *spare;
};

Gatherer *gatherer_new(bool dry)
{
    Gatherer gatherer = {dry,
                         0,
                         chunk_reader_new(),
                         NULL,
                         g_string_new(NULL),
                         g_array_new(FALSE, FALSE, sizeof(Keyed)),
                         g_array_new(FALSE, FALSE, sizeof(Keyed))};
    return g_memdup2(&gatherer, sizeof gatherer);
}

void gatherer_free(Gatherer *gatherer)
{
    chunk_reader_free(gatherer->reader);
    g_string_free(gatherer->text, TRUE);
    g_array_unref(gatherer->matches);
    g_array_unref(gatherer->spare);
    g_free(gatherer);
}

void gatherer_reset(Gatherer *gatherer)
{
    g_string_truncate(gatherer->text, 0);
    g_array_set_size(gatherer->matches, 0);
}

static inline bool load(Row *row, uint64_t line, Span text, size_t start, GError **error)
{
    span_skip(&text, start);
    return row_load(row, line, text) || format_damaged(&CHUNK_FORMAT, "a row is malformed", error);
}

/* Sets `*count` to the number of rows that are no later than `time`, or have none. */
static bool count_until(const StripeRows *rows, Row *row, int64_t time, size_t *count, GError **error)
{
    size_t low = 0, high = rows->stripe->rows;
    if (time >= rows->stripe->time_max)
        low = high;
    /* Most stripes that start late enough have no rows without a time. */
    for (size_t middle = time < rows->stripe->time_min ? 0 : high / 2; low < high;
         middle = (low + high) / 2) {
        int64_t own;
        if (!load(row, rows->lines[middle], rows->text, rows->starts[middle], error) ||
            !row_time(row, &own, error))
            return false;
        if (own <= time)
            low = middle + 1;
        else
            high = middle;
    }
    *count = low;
    return true;
}

static void keep(Gatherer *gatherer, const StripeRows *rows, size_t first, size_t end)
{
    guint count = gatherer->matches->len;
    uint32_t shift = (uint32_t)gatherer->text->len - rows->starts[first];
    string_append(gatherer->text,
                  (Span){rows->text.data + rows->starts[first], rows->starts[end] - rows->starts[first]});
    Keyed *match = (Keyed *)g_array_set_size(gatherer->matches, count + (guint)(end - first))->data + count;
    for (size_t i = first; i < end; i++)
        *match++ =
            (Keyed){rows->lines[i], rows->starts[i] + shift, rows->starts[i + 1] - rows->starts[i] - 1};
}

static bool gather_stripe(const StripeRows *rows, void *context, GError **error)
{
    Gatherer *gatherer = context;
    const Matcher *matcher = gatherer->matcher;
    const View *view = matcher->view;
    size_t first = 0, end = rows->stripe->rows;
    if (gatherer->text->len > INT32_MAX)
        return format_damaged(&CHUNK_FORMAT, "it is larger than any segment", error);
    if (view->has_time && (!count_until(rows, matcher->row, view->time_min - 1, &first, error) ||
                           !count_until(rows, matcher->row, view->time_max, &end, error)))
        return false;
    unsigned tests = matcher->tests &
                     (view_holds_all_of(view, rows->stripe->box) ? TEST_COLUMNS : TEST_PLACE | TEST_COLUMNS);
    for (size_t i = first; tests && i < end; i++) {
        int match = load(matcher->row, rows->lines[i], rows->text, rows->starts[i], error)
                        ? matcher_test(matcher, matcher->row, tests, error)
                        : -1;
        if (match < 0)
            return false;
        if (!match && first < i)
            keep(gatherer, rows, first, i);
        first = match ? first : i + 1;
    }
    if (first < end)
        keep(gatherer, rows, first, end);
    return true;
}

static bool choose_stripes(Gatherer *gatherer, const Stripe *stripes, size_t count, bool *wanted,
                           GError **error)
{
    const View *view = gatherer->matcher->view;
    bool any = false;
    for (size_t i = 0; i < count; i++) {
        wanted[i] = view_may_hold_times(view, stripes[i].time_min, stripes[i].time_max) &&
                    view_may_hold_box(view, stripes[i].box);
        any |= wanted[i];
    }
    for (size_t term = 0; any && term < view->column_count; term++) {
        if (!view->columns[term].numeric)
            continue;
        g_autofree Range *ranges = g_new(Range, count);
        if (!chunk_reader_ranges(gatherer->reader, gatherer->matcher->columns[term], ranges, error))
            return false;
        for (size_t i = 0; i < count; i++)
            wanted[i] &= column_term_may_hold(&view->columns[term], ranges[i].min, ranges[i].max);
    }
    return true;
}

bool gatherer_add_chunk(Gatherer *gatherer, const Matcher *matcher, int fd, GError **error)
{
    gatherer->matcher = matcher;
    if (!chunk_reader_open(gatherer->reader, fd, matcher->fingerprint, error))
        return false;
    size_t count;
    const Stripe *stripes = chunk_reader_stripes(gatherer->reader, &count);
    g_autofree bool *wanted = g_new(bool, count);
    if (!choose_stripes(gatherer, stripes, count, wanted, error))
        return false;
    for (size_t i = 0; gatherer->dry && i < count; i++)
        gatherer->unread_bytes += wanted[i] ? stripes[i].stored_bytes : 0;
    return gatherer->dry ||
           chunk_reader_visit(gatherer->reader, wanted, matcher->row, gather_stripe, gatherer, error);
}

bool gatherer_write(Gatherer *gatherer, const Matcher *matcher, uint32_t unit, PieceWriter *piece,
                    GError **error)
{
    size_t count = gatherer->matches->len;
    Keyed *matches = (Keyed *)gatherer->matches->data;
    order_by_key(matches, (Keyed *)g_array_set_size(gatherer->spare, (guint)count)->data, count);
    Span all = span_of_string(gatherer->text);
    bool verbatim = matcher->mapping->verbatim;
    for (size_t i = 0; i < count; i++) {
        const Keyed *ahead = &matches[MIN(i + PREFETCH_ROWS, count - 1)];
        __builtin_prefetch(all.data + ahead->index);
        __builtin_prefetch(all.data + ahead->index + ahead->size);
        Span text = {all.data + matches[i].index, matches[i].size};
        if (!verbatim && (!load(matcher->row, matches[i].key, all, matches[i].index, error) ||
                          !mapping_apply(matcher->mapping, matcher->row, &text, error)))
            return false;
        piece_writer_add(piece, unit, matches[i].key, text);
    }
    return true;
}

uint64_t gatherer_bytes_read(const Gatherer *gatherer)
{
    return chunk_reader_bytes(gatherer->reader) + gatherer->unread_bytes;
}
