/* Cuts a file of rows into chunks. A segment is a block of whole rows of the file. A chunk holds the rows
 * of one segment that lie in one geohash cell. A stripe is a run of a chunk's rows that is compressed as
 * one.
 *
 * A segment's rows are sorted by geohash, and then halved at each bit in which their keys differ. The
 * halving goes first down to the cells of chunks. Within a chunk it goes on to cells that fill a stripe or
 * two, whose rows are then sorted by time. A stripe therefore covers little in both place and time, and a
 * query can skip most stripes.
 *
 * Several segments are worked on at once, and are handed over in the file's order. */
#include "geo/records/organize.h"

#include "base/io.h"
#include "base/pipeline.h"
#include "geo/order.h"
#include "geo/records/blocks.h"
#include "geo/records/chunk.h"

#include <sys/mman.h>

/* Each needs about 150 MiB. */
#define MAX_THREADS 5
#define DENSE_SHARE_OF_SEGMENT 8
#define STRIPES_PER_CELL 1
/* A small file has small stripes, or a view of many such would unpack most of each. */
#define LEAST_STRIPES_PER_SEGMENT 256
#define LEAST_STRIPE_BYTES (4 * KIB)
#define PREFETCH_ROWS 16
#define HUGE_PAGE_BYTES (2 * MIB)
/* Sets rows with no position apart, as one more bit above the key. */
#define KEY_NOWHERE (UINT64_C(1) << GEOHASH_KEY_BITS)

static const OrganizeSizes USUAL_SIZES = {64 * MIB, 512 * KIB, 32 * KIB};

typedef struct {
    const Organizing *asked;
    OrganizeSizes sizes;
    Blocks *blocks;
    uint64_t next_ordinal;
} Shared;

typedef struct {
    Keyed *rows;
    size_t count, bytes;
} Run;

typedef struct {
    ChunkSummary summary;
    size_t end;
} Made;

typedef struct {
    Shared *shared;
    Block block;
    GString *recoded; /* Rows that were not UTF-8. Their offsets go on from the block's. */
    Segment segment;
    Record *records;
    Keyed *rows, *spare;
    size_t room, stripe_bytes;
    Run pending; /* Cells that are not in a stripe yet. */
    ChunkWriter *writer;
    GString *chunks;
    GArray *made;
} Worker;

/* Rows are fetched in no order, which small pages would make several times slower. */
static void *in_huge_pages(void *memory, size_t size)
{
    size_t skipped = -(uintptr_t)memory % HUGE_PAGE_BYTES;
    if (size >= skipped + HUGE_PAGE_BYTES)
        madvise((char *)memory + skipped, size - skipped, MADV_HUGEPAGE);
    return memory;
}

static unsigned cell_length_of(const Organizing *asked)
{
    return CLAMP(asked->cell_length, 1, GEOHASH_MAX_LENGTH);
}

static void *open_worker(void *shared)
{
    const Organizing *asked = ((Shared *)shared)->asked;
    size_t expected = MIN(((Shared *)shared)->sizes.segment_bytes, asked->input->size);
    Worker worker = {shared,
                     {.text = g_string_sized_new(expected)},
                     g_string_new(NULL),
                     .writer = chunk_writer_new(asked->table, asked->index, cell_length_of(asked)),
                     .chunks = g_string_new(NULL),
                     .made = g_array_new(FALSE, FALSE, sizeof(Made))};
    in_huge_pages(worker.block.text->str, expected);
    return g_memdup2(&worker, sizeof worker);
}

static void close_worker(void *data)
{
    g_autofree Worker *worker = data;
    g_string_free(worker->block.text, TRUE);
    g_string_free(worker->recoded, TRUE);
    g_free(worker->records);
    chunk_writer_free(worker->writer);
    g_string_free(worker->chunks, TRUE);
    g_array_unref(worker->made);
}

static Taken take_block(void *data, GError **error)
{
    Worker *worker = data;
    Block *block = &worker->block;
    if (!blocks_next(worker->shared->blocks, block, error))
        return TAKEN_FAILURE;
    worker->segment = (Segment){worker->shared->next_ordinal++,
                                block->offset,
                                block->offset + block->text->len,
                                block->line,
                                block->end_line,
                                .box = GEO_BOX_EMPTY,
                                .time_min = INT64_MAX,
                                .time_max = INT64_MIN};
    if (block->text->len == 0)
        return TAKEN_NOTHING;
    return blocks_ended(worker->shared->blocks) ? TAKEN_LAST : TAKEN_MORE;
}

static void make_room(Worker *worker)
{
    size_t lines = worker->block.end_line - worker->block.line + 1;
    if (lines <= worker->room)
        return;
    worker->room = lines + lines / 16;
    size_t size = worker->room * (sizeof(Record) + 2 * sizeof(Keyed));
    g_free(worker->records);
    worker->records = in_huge_pages(g_malloc0(size), size);
    worker->rows = (Keyed *)(worker->records + worker->room);
    worker->spare = worker->rows + worker->room;
}

static inline void count_row(Segment *segment, const Row *row, GeoBox box, int64_t time)
{
    segment->rows++;
    geo_box_widen(&segment->box, box);
    if (geo_box_is_empty(box))
        tally_add(&segment->unplaced, row->line);
    if (row->was_recoded)
        tally_add(&segment->mended, row->line);
    if (time == TIME_NONE) {
        tally_add(&segment->untimed, row->line);
        return;
    }
    segment->time_min = MIN(segment->time_min, time);
    segment->time_max = MAX(segment->time_max, time);
}

static inline void keep_row(Worker *worker, const Row *row, GeoBox box, int64_t time)
{
    const GString *text = worker->block.text;
    size_t index = worker->segment.rows;
    g_assert(index < worker->room);
    size_t offset =
        row->was_recoded ? text->len + worker->recoded->len : (size_t)(row->csv.text.data - text->str);
    if (row->was_recoded)
        string_append(worker->recoded, row->csv.text);
    bool placed = !geo_box_is_empty(box);
    worker->records[index] = (Record){time,
                                      (float)box.west,
                                      placed ? (float)box.south : NAN,
                                      (float)box.east,
                                      (float)box.north,
                                      (uint32_t)(row->line - worker->block.line),
                                      (uint32_t)offset};
    worker->rows[index] =
        (Keyed){placed ? geohash_key((box.south + box.north) / 2, (box.west + box.east) / 2) : KEY_NOWHERE,
                (uint32_t)index, (uint32_t)row->csv.text.size};
}

static bool read_rows(Worker *worker, GError **error)
{
    g_auto(RowReader) reader = row_reader_of_text(span_of_string(worker->block.text), worker->block.line,
                                                  worker->shared->asked->table);
    make_room(worker);
    g_string_truncate(worker->recoded, 0);
    int status = 0;
    while ((status = row_reader_next(&reader, error)) > 0) {
        g_auto(Place) place;
        int64_t time;
        if (!place_of_row(reader.row, &place, error) || !row_time(reader.row, &time, error))
            return false;
        keep_row(worker, reader.row, place.box, time);
        count_row(&worker->segment, reader.row, place.box, time);
    }
    return status == 0;
}

static size_t bytes_of_rows(const Keyed *rows, size_t count)
{
    size_t bytes = count;
    for (size_t i = 0; i < count; i++)
        bytes += rows[i].size;
    return bytes;
}

/* How many leading bits of the key all have in common; -1 if only some have a position. */
static int shared_bits(Run run)
{
    uint64_t differences = run.rows->key ^ run.rows[run.count - 1].key;
    return GEOHASH_KEY_BITS - (differences ? 64 - __builtin_clzll(differences) : 0);
}

/* Divides a run at the first bit in which its keys differ. */
static void halve(Run run, Run halves[2])
{
    g_assert(run.count > 1 && run.rows->key < run.rows[run.count - 1].key);
    uint64_t bit = KEY_NOWHERE >> (shared_bits(run) + 1);
    Run low = {.rows = run.rows};
    for (; !(run.rows[low.count].key & bit); low.count++)
        low.bytes += run.rows[low.count].size + 1;
    halves[0] = low;
    halves[1] = (Run){run.rows + low.count, run.count - low.count, run.bytes - low.bytes};
}

static inline const char *text_of(const Worker *worker, const Record *record)
{
    const GString *text = worker->block.text;
    return record->offset < text->len ? text->str + record->offset
                                      : worker->recoded->str + (record->offset - text->len);
}

static void write_pending(Worker *worker)
{
    Run run = worker->pending;
    worker->pending = (Run){.rows = run.rows + run.count};
    for (size_t i = 0; i < run.count; i++) {
        __builtin_prefetch(&worker->records[run.rows[MIN(i + PREFETCH_ROWS, run.count - 1)].index]);
        run.rows[i].key = (uint64_t)worker->records[run.rows[i].index].time - (uint64_t)TIME_NONE;
    }
    order_by_key(run.rows, worker->spare, run.count);
    size_t even_bytes = run.bytes / (run.bytes / (worker->stripe_bytes + 1) + 1);
    for (size_t i = 0, bytes = 0; i < run.count; i++) {
        const Keyed *ahead = &run.rows[MIN(i + PREFETCH_ROWS, run.count - 1)];
        __builtin_prefetch(text_of(worker, &worker->records[ahead->index]));
        __builtin_prefetch(text_of(worker, &worker->records[ahead->index]) + ahead->size);
        const Record *record = &worker->records[run.rows[i].index];
        chunk_writer_add(worker->writer, record, worker->block.line + record->line,
                         (Span){text_of(worker, record), run.rows[i].size});
        bytes += run.rows[i].size + 1;
        if (bytes > even_bytes || i + 1 == run.count) {
            chunk_writer_end_stripe(worker->writer);
            bytes = 0;
        }
    }
}

static void write_stripes(Worker *worker, Run run)
{
    if (run.bytes > worker->stripe_bytes * STRIPES_PER_CELL && shared_bits(run) < GEOHASH_KEY_BITS) {
        Run halves[2];
        halve(run, halves);
        write_stripes(worker, halves[0]);
        write_stripes(worker, halves[1]);
        return;
    }
    worker->pending.count += run.count;
    worker->pending.bytes += run.bytes;
    /* A cell too small to compress well shares a stripe with the next. */
    if (worker->pending.bytes >= worker->stripe_bytes / 4)
        write_pending(worker);
}

static void write_chunk(Worker *worker, Run run)
{
    g_assert(run.count > 0);
    Made made = {.summary.segment = worker->segment.ordinal};
    ChunkSummary *summary = &made.summary;
    if (run.rows->key != KEY_NOWHERE)
        geohash_format(run.rows->key, (unsigned)shared_bits(run) / GEOHASH_CHARACTER_BITS, summary->geohash);
    worker->pending = (Run){.rows = run.rows};
    write_stripes(worker, run);
    write_pending(worker);
    chunk_writer_finish(worker->writer, summary, worker->chunks);
    if (*summary->geohash && !worker->shared->asked->table->has_geometry) {
        GeoBox cell = geohash_points(geohash_bounds(summary->geohash)), box = summary->box;
        summary->box = (GeoBox){MAX(box.west, cell.west), MAX(box.south, cell.south),
                                MIN(box.east, cell.east), MIN(box.north, cell.north)};
    }
    made.end = worker->chunks->len;
    g_array_append_val(worker->made, made);
}

/* Writes a run as chunks whose cells have at least `length` characters. */
static void write_chunks(Worker *worker, Run run, int length)
{
    int bits = shared_bits(run);
    if (bits >= length * GEOHASH_CHARACTER_BITS) {
        size_t dense =
            MAX(worker->shared->sizes.chunk_bytes, worker->block.text->len / DENSE_SHARE_OF_SEGMENT);
        if (run.bytes <= dense || bits == GEOHASH_KEY_BITS) {
            write_chunk(worker, run);
            return;
        }
        length = bits / GEOHASH_CHARACTER_BITS + 1;
    }
    Run halves[2];
    halve(run, halves);
    write_chunks(worker, halves[0], length);
    write_chunks(worker, halves[1], length);
}

static bool organize_block(void *data, GError **error)
{
    Worker *worker = data;
    Span text = span_of_string(worker->block.text);
    g_string_truncate(worker->chunks, 0);
    g_array_set_size(worker->made, 0);
    worker->segment.checksum = checksum_of(text, 0);
    if (!read_rows(worker, error))
        return false;
    size_t count = worker->segment.rows;
    if (count == 0 || !worker->shared->asked->take_chunk)
        return true;
    worker->stripe_bytes = MIN(worker->shared->sizes.stripe_bytes,
                               MAX(text.size / LEAST_STRIPES_PER_SEGMENT, LEAST_STRIPE_BYTES));
    order_by_key(worker->rows, worker->spare, count);
    write_chunks(worker, (Run){worker->rows, count, bytes_of_rows(worker->rows, count)},
                 (int)cell_length_of(worker->shared->asked));
    return true;
}

static bool hand_over(void *data, GError **error)
{
    const Worker *worker = data;
    const Organizing *asked = worker->shared->asked;
    for (size_t i = 0, start = 0; i < worker->made->len; i++) {
        const Made *made = &g_array_index(worker->made, Made, i);
        if (!asked->take_chunk(&made->summary, (Span){worker->chunks->str + start, made->end - start},
                               asked->context, error))
            return false;
        start = made->end;
    }
    return asked->take_segment(&worker->segment, asked->context, error);
}

bool records_organize(const Organizing *organizing, GError **error)
{
    static const Stages STAGES = {open_worker, take_block, organize_block, hand_over, close_worker};
    const Segment *after = organizing->after;
    OrganizeSizes sizes = organizing->sizes.segment_bytes ? organizing->sizes : USUAL_SIZES;
    g_autoptr(Blocks) blocks = blocks_new(
        organizing->table, organizing->input,
        after ? (TextRange){after->end, FEED_TO_END, after->end_line} : (TextRange){0}, sizes.segment_bytes);
    return pipeline_run(&STAGES, &(Shared){organizing, sizes, blocks, after ? after->ordinal + 1 : 0},
                        MAX_THREADS, error);
}
