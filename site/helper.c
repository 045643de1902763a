#include "site/helper.h"

#include "base/error.h"
#include "base/io.h"
#include "base/process.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#define PIPE_BYTES MIB
#define ERROR_OUTPUT_BYTES 2048

static void prepare_child(void *unused G_GNUC_UNUSED)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

static bool start(Helper *helper, const char **argv, const void *request, const int files[2], int output,
                  GError **error)
{
    g_assert(!helper->pid);
    g_autoptr(GBytes) packed = message_pack(request);
    g_auto(Fd) input = memfd_create("request", MFD_CLOEXEC);
    g_autofree char *program = process_find_program(argv[0], error);
    helper->error_output = memfd_create("errors", MFD_CLOEXEC);
    argv[0] = program;
    return program &&
           io_write_at(input, g_bytes_get_data(packed, NULL), g_bytes_get_size(packed), 0, error) &&
           g_spawn_async_with_pipes_and_fds(NULL, argv, NULL, G_SPAWN_DO_NOT_REAP_CHILD, prepare_child, NULL,
                                            input, output, helper->error_output, files,
                                            (const int[]){HELPER_TABLE_FD, HELPER_SCRATCH_FD},
                                            files[1] < 0 ? 1 : 2, &helper->pid, NULL, NULL, NULL, error);
}

bool helper_start(Helper *helper, const char **argv, const void *request, int file, int scratch,
                  GError **error)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return fail_errno(error, "make a pipe");
    g_auto(Fd) output = ends[1];
    helper->output = ends[0];
    fcntl(output, F_SETPIPE_SZ, PIPE_BYTES);
    return start(helper, argv, request, (const int[]){file, scratch}, output, error);
}

static int await(Helper *helper)
{
    /* To waitpid(), 0 would mean any child, such as another thread's. */
    g_assert(helper->pid > 0);
    int status = 0;
    while (waitpid(helper->pid, &status, 0) < 0 && errno == EINTR)
        continue;
    helper->pid = 0;
    return status;
}

static bool check_exit(const Helper *helper, int status, GError **error)
{
    char said[ERROR_OUTPUT_BYTES] = "";
    io_read_at(helper->error_output, said, sizeof(said) - 1, 0, NULL);
    if (WIFSIGNALED(status))
        return fail(error, EIO, "atlas-organize was ended by a signal: %s", g_strsignal(WTERMSIG(status)));
    if (WEXITSTATUS(status) == HELPER_EXIT_REFUSED || WEXITSTATUS(status) == HELPER_EXIT_FOREIGN)
        return fail(error, WEXITSTATUS(status) == HELPER_EXIT_REFUSED ? EINVAL : ENODATA, "%s", said);
    return WEXITSTATUS(status) == 0 || fail(error, EIO, "atlas-organize failed: %s", said);
}

bool helper_finish(Helper *helper, const char *kind, GError **error)
{
    int status = await(helper);
    /* Anything else would happen again. */
    if (WIFSIGNALED(status) && WTERMSIG(status) != SIGKILL && WTERMSIG(status) != SIGTERM)
        return fail(error, EINVAL,
                    "reading it as %s ended with a signal (%s): the file is damaged; copy it again, or leave "
                    "it out with the policy key ignore",
                    kind, g_strsignal(WTERMSIG(status)));
    return check_exit(helper, status, error);
}

void helper_clear(Helper *helper)
{
    if (helper->pid) {
        kill(helper->pid, SIGKILL);
        await(helper);
    }
    fd_clear(&helper->error_output);
    fd_clear(&helper->output);
}

Atlas__Organized *helper_organize(const Root *root, const Atlas__OrganizeRequest *request, int table,
                                  Arena *arena, GError **error)
{
    g_auto(Helper) helper = HELPER_INIT;
    g_auto(Fd) output = memfd_create("reply", MFD_CLOEXEC);
    if (!start(&helper, (const char *[]){"atlas-organize", root->path, root->federation, root->site, NULL},
               request, (const int[]){table, -1}, output, error) ||
        !check_exit(&helper, await(&helper), error))
        return NULL;
    g_autoptr(GMappedFile) reply = g_mapped_file_new_from_fd(output, FALSE, error);
    size_t size = reply ? g_mapped_file_get_length(reply) : 0;
    return reply ? message_unpack(arena, &atlas__organized__descriptor,
                                  size ? g_mapped_file_get_contents(reply) : "", size, error)
                 : NULL;
}

typedef struct {
    Feed feed;
    const Input *input;
    Helper helper;
} Rendering;

static bool start_rendering(Rendering *rendering, GError **error)
{
    const TableHints *given = &rendering->input->hints;
    Atlas__Hints hints = MESSAGE(hints, .lat = (char *)given->lat, .lon = (char *)given->lon,
                                 .time = (char *)given->time, .variables = (char *)given->variables);
    if (!helper_start(&rendering->helper, (const char *[]){"atlas-organize-grid", NULL}, &hints,
                      rendering->input->fd, -1, error))
        return false;
    rendering->feed.inner = feed_of_stream(rendering->helper.output);
    return true;
}

static bool step(Feed *feed, GString *into, size_t wanted, GError **error)
{
    Rendering *rendering = (Rendering *)feed;
    if ((!feed->inner && !start_rendering(rendering, error)) || !feed_fill(feed->inner, into, wanted, error))
        return false;
    feed->ended = feed->inner->ended;
    return !feed->ended || helper_finish(&rendering->helper, "NetCDF or HDF5", error);
}

static void clear_rendering(Feed *feed)
{
    helper_clear(&((Rendering *)feed)->helper);
}

Feed *helper_render_grid(const Input *input)
{
    Rendering rendering = {{.step = step, .clear = clear_rendering}, input, HELPER_INIT};
    return g_memdup2(&rendering, sizeof(rendering));
}
