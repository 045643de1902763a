/* atlas-organize: cuts one file into chunks. site/helper.h says how it is called. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "dcm/checksum.h"
#include "dcm/object.h"
#include "geo/graph/graph.h"
#include "proto/segment.h"
#include "site/confine.h"
#include "site/helper.h"
#include "site/survey.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define MAX_MEMORY_BYTES (3 * GIB)
/* Processor time: a minute, and a second more for each MiB of a file or of its text. */
#define BASE_SECONDS 60
#define CATALOG_GRAPH_BYTES 768

typedef struct {
    Survey survey; /* first, as it is what a sink is given */
    const Root *root;
    const char *directory;
    uint64_t size;
    bool indexed;
} Run;

static ProtobufCBinaryData summarize_graph(Span graph, Arena *arena)
{
    g_autoptr(GraphBuilder) builder = graph_builder_new(CATALOG_GRAPH_BYTES, "");
    graph_builder_add(builder, graph, 0);
    g_autoptr(GBytes) coarse = graph_builder_finish(builder);
    return bytes_copy(arena, g_bytes_get_data(coarse, NULL), g_bytes_get_size(coarse));
}

static bool write_chunk(const ChunkSummary *summary, Span bytes, void *context, GError **error)
{
    Run *run = context;
    Arena *arena = run->survey.arena;
    g_autofree char *path = g_strdup_printf("%s/%zu", run->directory, run->survey.outcome->n_chunks);
    g_auto(Fd) fd = root_open(run->root, path, O_RDWR | O_CREAT | O_EXCL, error);
    Checksum checksum;
    if (fd < 0 || !io_write(fd, bytes.data, bytes.size, error) ||
        !object_checksum(fd, NULL, &checksum, error))
        return false;
    sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    /* NFS reports a failed write here, and not again. */
    if (close(g_steal_fd(&fd)) != 0)
        return fail_errno(error, "write %s", path);
    /* A packed file has more text than its size tells: a row is reckoned at a KiB. */
    run->size += summary->rows * KIB;
    confine_allow_seconds(BASE_SECONDS + run->size / MIB);

    Atlas__Chunk *chunk = MESSAGE_NEW(arena, chunk);
    chunk->object = MESSAGE_NEW(arena, stored_object);
    chunk->object->path = bytes_copy(arena, path, strlen(path));
    chunk->object->size = bytes.size;
    chunk->checksum = bytes_copy(arena, checksum.bytes, CHECKSUM_BYTES);
    chunk->geohash = arena_text(arena, summary->geohash);
    chunk->segment = summary->segment;
    chunk->rows = summary->rows;
    chunk->box = box_to_wire(summary->box, arena);
    chunk->time_min_us = summary->time_min;
    chunk->time_max_us = summary->time_max;
    if (run->indexed)
        chunk->graph = summarize_graph(
            (Span){bytes.data + bytes.size - summary->graph_bytes, summary->graph_bytes}, arena);
    MESSAGE_APPEND(arena, run->survey.outcome, chunks, chunk);
    return true;
}

static bool organize(const Root *root, Arena *arena, GError **error)
{
    const Atlas__OrganizeRequest *request =
        confine_read_request(&atlas__organize_request__descriptor, arena, error);
    if (!request)
        return false;
    if (!request->source)
        return fail(error, EBADMSG, "the request names no file");
    Run run = {{MESSAGE_NEW(arena, organized), arena, true, write_chunk},
               root,
               bytes_text(request->directory),
               request->source->size,
               request->source->hints && *request->source->hints->index};
    confine_limit(BASE_SECONDS + run.size / MIB, MAX_MEMORY_BYTES);
    if (!survey_run(&run.survey, HELPER_TABLE_FD, request->source, error) ||
        !survey_sync_chunks(root, run.survey.outcome, error))
        return false;
    g_autoptr(GBytes) reply = message_pack(run.survey.outcome);
    return io_write(STDOUT_FILENO, g_bytes_get_data(reply, NULL), g_bytes_get_size(reply), error);
}

static int run(const Root *root)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    if (organize(root, arena, &error))
        return EXIT_SUCCESS;
    (void)fputs(error->message, stderr);
    return EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    process_start("atlas-organize");
    process_parse_options("ROOT FEDERATION SITE", "Cuts one file into chunks. atlas-site starts it.", NULL,
                          &argc, &argv);
    if (argc != 4)
        process_die(EXIT_MISUSE, "this program is started by atlas-site");
    process_exit(run(
        &(Root){.path = argv[1], .federation = argv[2], .site = argv[3], .is_adopted = root_all_adopted}));
}
