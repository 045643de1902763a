/* Finds the rows that match a view, on all of a site's processors. A unit is either a range of a file to
 * scan, or the chunks of one segment. A thread takes one block of a scan at a time, or several units of
 * chunks if they are small.
 *
 * A unit that fails is recorded as such in the output, and the other units go on. */
#include "geo/records/filter.h"

#include "base/error.h"
#include "base/pipeline.h"
#include "base/text.h"
#include "geo/records/gather.h"

#define MAX_THREADS 16
#define SCAN_BLOCK_BYTES MIB
#define TASK_UNITS 64
#define TASK_CHUNK_BYTES MIB

typedef struct {
    const Filtering *asked;
    size_t next; /* The unit to take from. */
    Input input;
    Blocks *blocks;          /* Of that unit, once it has been opened. */
    const void *failed_unit; /* atomic; a scan that need not go on */
    uint64_t size, bytes_read;
} Shared;

typedef struct {
    Shared *shared;
    View *view;
    Matcher *matcher;
    Gatherer *gatherer;
    PieceWriter *piece;
    uint64_t bytes_counted;

    const FilterUnit *units;
    size_t count;
    Block block;
    GError *unread; /* Why there is no block. */
} Worker;

static void *open_worker(void *shared)
{
    const Filtering *asked = ((Shared *)shared)->asked;
    Worker worker = {shared, .gatherer = gatherer_new(asked->dry), .piece = piece_writer_new(asked->compress),
                     .block.text = g_string_new(NULL)};
    return g_memdup2(&worker, sizeof worker);
}

static void close_worker(void *data)
{
    g_autofree Worker *worker = data;
    g_clear_pointer(&worker->matcher, matcher_free);
    view_free(worker->view);
    gatherer_free(worker->gatherer);
    piece_writer_free(worker->piece);
    g_string_free(worker->block.text, TRUE);
}

static void end_scan(Shared *shared)
{
    g_clear_pointer(&shared->blocks, blocks_free);
    fd_clear(&shared->input.fd);
    shared->next++;
}

static void take_block(Worker *worker)
{
    Shared *shared = worker->shared;
    const Filtering *asked = shared->asked;
    const FilterUnit *unit = worker->units;
    g_string_truncate(worker->block.text, 0);
    if (!shared->blocks && asked->open_file(unit->file, &shared->input, asked->context, &worker->unread))
        shared->blocks = blocks_new(unit->table, &shared->input, unit->range,
                                    asked->block_bytes ? asked->block_bytes : SCAN_BLOCK_BYTES);
    if (!shared->blocks || g_atomic_pointer_get(&shared->failed_unit) == unit ||
        !blocks_next(shared->blocks, &worker->block, &worker->unread) || blocks_ended(shared->blocks))
        end_scan(shared);
}

static Taken take(void *data, GError **error G_GNUC_UNUSED)
{
    Worker *worker = data;
    Shared *shared = worker->shared;
    const Filtering *asked = shared->asked;
    if (shared->next == asked->unit_count)
        return TAKEN_NOTHING;
    worker->units = &asked->units[shared->next];
    worker->count = 0;
    for (uint64_t bytes = 0; shared->next < asked->unit_count && !asked->units[shared->next].file &&
                             worker->count < TASK_UNITS && bytes < TASK_CHUNK_BYTES;
         worker->count++)
        bytes += asked->units[shared->next++].chunk_bytes;
    if (worker->units->file) {
        worker->count = 1;
        take_block(worker);
    }
    return shared->next == asked->unit_count ? TAKEN_LAST : TAKEN_MORE;
}

/* Shapes are not to be shared between threads, so each reads the terms for itself. */
static View *parse_view(const Filtering *asked, GError **error)
{
    g_autoptr(View) view = view_parse(asked->terms, error);
    for (size_t i = 0; view && (i < asked->shape_count || view_shape_name(view, i)); i++) {
        if (!view_set_shape(view, i, i < asked->shape_count ? asked->shapes[i] : "", error))
            return NULL;
    }
    return g_steal_pointer(&view);
}

static bool turn_to(Worker *worker, const Table *table, GError **error)
{
    if (worker->matcher && worker->matcher->table == table)
        return true;
    g_clear_pointer(&worker->matcher, matcher_free);
    worker->view = worker->view ? worker->view : parse_view(worker->shared->asked, error);
    worker->matcher =
        worker->view ? matcher_new(worker->view, table, worker->shared->asked->output, error) : NULL;
    return worker->matcher;
}

static bool scan_block(Worker *worker, const FilterUnit *unit, GError **error)
{
    const Matcher *matcher = worker->matcher;
    g_auto(RowReader) reader =
        row_reader_of_text(span_of_string(worker->block.text), worker->block.line, unit->table);
    int status = 0;
    while ((status = row_reader_next(&reader, error)) > 0) {
        int match = matcher_test(matcher, reader.row, matcher->tests, error);
        Span text;
        if (match < 0 || (match && !mapping_apply(matcher->mapping, reader.row, &text, error)))
            return false;
        if (match)
            piece_writer_add(worker->piece, unit->number, reader.row->line, text);
    }
    return status == 0;
}

static bool gather_chunks(Worker *worker, const FilterUnit *unit, GError **error)
{
    const Filtering *asked = worker->shared->asked;
    gatherer_reset(worker->gatherer);
    for (size_t i = 0; i < unit->chunk_count; i++) {
        g_auto(Fd) fd = asked->open_chunk(unit->chunks[i], asked->context, error);
        if (fd < 0)
            return false;
        if (!gatherer_add_chunk(worker->gatherer, worker->matcher, fd, error)) {
            g_autofree char *shown = text_printable(unit->chunks[i]);
            return fail_prefix(error, "%s", shown);
        }
    }
    return gatherer_write(worker->gatherer, worker->matcher, unit->number, worker->piece, error);
}

static bool work(void *data, GError **error G_GNUC_UNUSED)
{
    Worker *worker = data;
    for (const FilterUnit *unit = worker->units; unit < worker->units + worker->count; unit++) {
        g_autoptr(GError) cause = g_steal_pointer(&worker->unread);
        if (!cause && turn_to(worker, unit->table, &cause) && !worker->matcher->hopeless)
            (unit->file ? scan_block : gather_chunks)(worker, unit, &cause);
        if (cause)
            piece_writer_fail(worker->piece, unit->number, cause);
        if (unit->file && (cause || !worker->matcher || worker->matcher->hopeless))
            g_atomic_pointer_set(&worker->shared->failed_unit, unit);
    }
    return true;
}

static bool count_and_pass(const void *data, size_t size, void *context, GError **error)
{
    Shared *shared = context;
    shared->size += size;
    return shared->asked->sink(data, size, shared->asked->context, error);
}

static bool emit(void *data, GError **error)
{
    Worker *worker = data;
    uint64_t from_chunks = gatherer_bytes_read(worker->gatherer) - worker->bytes_counted;
    worker->bytes_counted += from_chunks;
    worker->shared->bytes_read += worker->units->file ? worker->block.text->len : from_chunks;
    return piece_writer_drain(worker->piece, count_and_pass, worker->shared, error);
}

bool filter_run(const Filtering *filtering, GError **error)
{
    static const Stages STAGES = {open_worker, take, work, emit, close_worker};
    Shared shared = {filtering, .input.fd = -1};
    bool ok = piece_write_start(filtering->sink, filtering->context, error) &&
              pipeline_run(&STAGES, &shared, MAX_THREADS, error) &&
              piece_write_end(shared.size, shared.bytes_read, filtering->sink, filtering->context, error);
    end_scan(&shared);
    return ok;
}
