/* atlas-organize: cuts one file into chunks, or gives a grid as text. site/helper.h says how it is called. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "dcm/checksum.h"
#include "dcm/object.h"
#include "geo/graph/graph.h"
#include "proto/segment.h"
#include "site/confine.h"
#include "site/grid/grid.h"
#include "site/helper.h"
#include "site/survey.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define MAX_MEMORY_BYTES (3 * GIB)
#define MAX_GRID_MEMORY_BYTES GIB
/* Processor time: a minute, and a second more for each MiB of a file or of its text, or for so many values.
 */
#define BASE_SECONDS 60
#define GRID_BASE_SECONDS 20
#define GRID_VALUES_PER_SECOND 500000
#define CATALOG_GRAPH_BYTES 768

typedef struct {
    Survey survey; /* first, as it is what a sink is given */
    const Root *root;
    const char *directory;
    uint64_t size;
    bool indexed;
} Run;

static gboolean render_option;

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

static void allow_values(uint64_t values)
{
    confine_allow_seconds(GRID_BASE_SECONDS + values / GRID_VALUES_PER_SECOND);
}

static bool render(Arena *arena, GError **error)
{
    const Atlas__Hints *given = confine_read_request(&atlas__hints__descriptor, arena, error);
    struct stat info;
    if (!given || (fstat(HELPER_TABLE_FD, &info) != 0 && !fail_errno(error, "stat the file")))
        return false;
    void *image = mmap(NULL, (size_t)info.st_size, PROT_READ, MAP_SHARED, HELPER_TABLE_FD, 0);
    if (image == MAP_FAILED)
        return fail(error, EIO, "map the file: %s", g_strerror(errno));
    TableHints hints = {*given->lat ? given->lat : NULL, *given->lon ? given->lon : NULL,
                        *given->time ? given->time : NULL,
                        .variables = *given->variables ? given->variables : NULL};
    confine_limit(GRID_BASE_SECONDS, MAX_GRID_MEMORY_BYTES);
    g_setenv("NCRCENV_IGNORE", "1", TRUE);
    nc_initialize();
    closefrom(HELPER_TABLE_FD);
    return confine_fully(error) &&
           grid_render(image, (size_t)info.st_size, &hints, allow_values, STDOUT_FILENO, error);
}

static int run(char **arguments)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    if (render_option ? render(arena, &error)
                      : organize(&(Root){.path = arguments[0],
                                         .federation = arguments[1],
                                         .site = arguments[2],
                                         .lends = root_lends_all},
                                 arena, &error))
        return EXIT_SUCCESS;
    (void)fputs(error->message, stderr);
    return render_option && error_is(error, EINVAL) ? HELPER_EXIT_REFUSED : EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    process_start("atlas-organize");
    process_parse_options("ROOT FEDERATION SITE", "Cuts one file into chunks. atlas-site starts it.",
                          (const GOptionEntry[]){{"render", 0, 0, G_OPTION_ARG_NONE, &render_option,
                                                  "Print a grid as text instead", NULL},
                                                 G_OPTION_ENTRY_NULL},
                          &argc, &argv);
    if (argc != (render_option ? 1 : 4))
        process_die(EXIT_MISUSE, "this program is started by atlas-site");
    int status = run(argv + 1);
    /* A sanitizer's last checks would need to open files. */
    if (render_option)
        _exit(status);
    process_exit(status);
}
