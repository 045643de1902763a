#include "site/tables.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "geo/records/filter.h"
#include "site/helper.h"
#include "site/scenes.h"
#include "site/source.h"
#include "site/survey.h"

#include <fcntl.h>

#define PIPE_BYTES MIB

enum {
    CHUNKS_PER_MESSAGE = 8192
};

static const Atlas__Organized *organize(SiteAccess *site_access, const Atlas__OrganizeRequest *request,
                                        Arena *arena, GError **error)
{
    if (scenes_want(request->source))
        return scenes_survey(site_access, request->source, bytes_text(request->directory), arena, error);
    g_auto(Fd) fd = source_open(site_access, request->source, error);
    return fd < 0 ? NULL : helper_organize(site_access_root(site_access), request, fd, arena, error);
}

bool tables_organize(SiteAccess *site_access, const Atlas__OrganizeRequest *request, MessageSink send,
                     void *context, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Organized *outcome = organize(site_access, request, arena, error);
    for (size_t sent = 0; outcome; sent += CHUNKS_PER_MESSAGE) {
        Atlas__Organized part = *outcome;
        part.n_chunks = MIN(outcome->n_chunks - sent, CHUNKS_PER_MESSAGE);
        part.chunks = part.n_chunks ? outcome->chunks + sent : NULL;
        part.n_segments = sent ? 0 : outcome->n_segments;
        if (!send(&part, context, error))
            return false;
        if (sent + part.n_chunks == outcome->n_chunks)
            return true;
    }
    return false;
}

bool route_describe(SiteAccess *site_access, HttpExchange *exchange, GError **error)
{
    const Atlas__DescribeRequest *request = exchange->request;
    if (scenes_want(request->source))
        return (exchange->message =
                    scenes_survey(site_access, request->source, NULL, exchange->arena, error));
    Survey survey = {MESSAGE_NEW(exchange->arena, organized), exchange->arena, .reads_rows = request->count};
    exchange->message = survey.outcome;
    g_auto(Fd) fd = source_open(site_access, request->source, error);
    return fd >= 0 && survey_run(&survey, fd, request->source, error);
}

/* A piece is made on other threads while it is sent. They stop when the pipe between is closed. */
typedef struct {
    SiteAccess *site_access;
    Arena *arena;
    GPtrArray *tables;
    Output *output;
    Filtering filtering;
    int pipe;
} Producer;

static void producer_free(Producer *producer)
{
    fd_clear(&producer->pipe);
    output_free(producer->output);
    g_ptr_array_unref(producer->tables);
    arena_free(producer->arena);
    g_free(producer);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Producer, producer_free)

static int open_chunk(const char *path, void *producer, GError **error)
{
    return root_open(site_access_root(((Producer *)producer)->site_access), path, O_RDONLY, error);
}

static bool open_file(const void *source, Input *input, void *producer, GError **error)
{
    *input = survey_input(source_open(((Producer *)producer)->site_access, source, error), source);
    return input->fd >= 0;
}

static bool write_piece(const void *data, size_t size, void *producer, GError **error)
{
    return io_write(((Producer *)producer)->pipe, data, size, error);
}

static const char **texts_of(const ProtobufCBinaryData *fields, size_t count, Arena *arena)
{
    const char **texts = (const char **)arena_alloc(arena, count * sizeof(char *));
    for (size_t i = 0; i < count; i++)
        texts[i] = bytes_text(fields[i]);
    return texts;
}

static bool prepare(Producer *producer, const Atlas__FilterRequest *request, GError **error)
{
    for (size_t i = 0; i < request->n_tables; i++) {
        Table *table = table_load(request->tables[i].data, request->tables[i].len, error);
        if (!table)
            return false;
        g_ptr_array_add(producer->tables, table);
    }
    FilterUnit *units = arena_alloc(producer->arena, request->n_units * sizeof(FilterUnit));
    for (size_t i = 0; i < request->n_units; i++) {
        const Atlas__FilterUnit *unit = request->units[i];
        if (unit->table >= request->n_tables || (unit->line && unit->start > unit->end))
            return fail(error, EBADMSG, "a unit names no table, or no range of one");
        units[i] = (FilterUnit){unit->number,
                                producer->tables->pdata[unit->table],
                                texts_of(unit->chunks, unit->n_chunks, producer->arena),
                                unit->n_chunks,
                                unit->chunk_bytes,
                                unit->scan,
                                {unit->start, unit->end, unit->line}};
    }
    producer->output = output_load(request->output.data, request->output.len, error);
    producer->filtering = (Filtering){bytes_text(request->terms),
                                      texts_of(request->shapes, request->n_shapes, producer->arena),
                                      request->n_shapes,
                                      producer->output,
                                      units,
                                      request->n_units,
                                      request->compress,
                                      request->dry,
                                      0,
                                      open_chunk,
                                      open_file,
                                      write_piece,
                                      producer};
    return producer->output;
}

static void produce(void *data)
{
    g_autoptr(Producer) producer = data;
    filter_run(&producer->filtering, NULL);
}

static ssize_t read_piece(void *pipe, char *buffer, size_t size)
{
    ssize_t count = 0;
    while ((count = read(*(int *)pipe, buffer, size)) < 0 && errno == EINTR)
        continue;
    return count;
}

static void close_pipe(void *pipe)
{
    fd_clear(pipe);
    g_free(pipe);
}

bool route_filter(SiteAccess *site_access, HttpExchange *exchange, GError **error)
{
    g_autoptr(Producer) producer = g_new(Producer, 1);
    *producer = (Producer){site_access, g_steal_pointer(&exchange->arena),
                           g_ptr_array_new_with_free_func((GDestroyNotify)table_free), .pipe = -1};
    int ends[2];
    if (!prepare(producer, exchange->request, error))
        return false;
    if (pipe2(ends, O_CLOEXEC) != 0)
        return fail_errno(error, "make a pipe");
    producer->pipe = ends[1];
    fcntl(producer->pipe, F_SETPIPE_SZ, PIPE_BYTES);
    exchange->produce = read_piece;
    exchange->produce_state = g_memdup2(&ends[0], sizeof(int));
    exchange->produce_free = close_pipe;
    parallel_start(produce, g_steal_pointer(&producer));
    return true;
}
