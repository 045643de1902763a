/* atlasfs: the mount. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "client/metrics.h"
#include "fuse/kernel.h"
#include "fuse/loop.h"
#include "fuse/ops.h"
#include "fuse/prepare.h"
#include "fuse/remount.h"
#include "fuse/requests.h"
#include "station/station.h"

#include <fcntl.h>
#include <malloc.h>

#include <unistd.h>

enum {
    MAX_BACKGROUND_REQUESTS = 2048,
    /* So that the buffer of a large read is not mapped and faulted in afresh each time. */
    MMAP_THRESHOLD_BYTES = 8 << 20,
    MALLOC_ARENAS = 4
};

static MountOptions options;
static Filesystem filesystem;
static Station *station;

static void op_init(void *context G_GNUC_UNUSED, struct fuse_conn_info *connection)
{
    /* A file's pages are dropped when it is opened or locked, not at every change of its time. */
    connection->want &= ~(unsigned)(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_HANDLE_KILLPRIV);
    connection->want |=
        connection->capable & (FUSE_CAP_SPLICE_WRITE | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPORT_SUPPORT);
    connection->max_background = connection->congestion_threshold = MAX_BACKGROUND_REQUESTS;
}

static bool mount_filesystem(GError **error)
{
    struct fuse_lowlevel_ops ops = {.init = op_init};
    ops_names(&ops);
    ops_attrs(&ops);
    ops_directories(&ops);
    ops_files(&ops);
    ops_locks(&ops);
    ops_remount(&ops);
    char *argv[] = {(char *)"atlasfs", (char *)"-o", options.for_kernel->str};
    struct fuse_args args = FUSE_ARGS_INIT(G_N_ELEMENTS(argv), argv);
    filesystem.session = fuse_session_new(&args, &ops, sizeof(ops), &filesystem);
    fuse_opt_free_args(&args);
    if (!filesystem.session || fuse_session_mount(filesystem.session, options.mount_point) != 0)
        return fail(error, EIO, "cannot mount on %s", options.mount_point);
    remount_start(&options);
    if (kernel_intercept(filesystem.session, options.passthrough))
        return true;
    fuse_session_unmount(filesystem.session);
    return fail(error, EIO, "this libfuse cannot be used");
}

static bool stop(GError **error)
{
    bool stopped = client_stop(filesystem.client, error);
    if (stopped && !station)
        prepare_tidy(&options);
    return (!station || station_stop(station, stopped ? error : NULL)) && stopped;
}

static bool start(GError **error)
{
    static const Credentials *credentials;
    credentials = credentials_load(options.source, ROLE_ADMIN, error);
    if (!credentials)
        return false;
    if (!(credentials->role & ROLES_MOUNTING))
        return fail(error, EACCES, "%s has the role '%s': use 'atlasctl invite --role client'",
                    options.source, role_name(credentials->role));
    if (!prepare_mount_point(&options, error) || !prepare_cache(&options, error))
        return false;
    process_defer_stop();
    options.client.await_closes = requests_await_releases;
    filesystem.client = client_start(credentials, &options.client, error);
    if (filesystem.client && options.client.home && !(station = station_start(filesystem.client, error)))
        return false;
    /* Every path starts at the root, so that is fetched now rather than by the first call. */
    if (filesystem.client && names_get_attr(filesystem.client, ROOT_INO, &(Answer){0}, error) &&
        client_metrics(filesystem.client, options.metrics, error) &&
        (!options.pid_file || process_lock(options.pid_file, error)) && mount_filesystem(error))
        return true;
    if (filesystem.client)
        stop(NULL);
    else
        prepare_tidy(&options);
    return false;
}

/* Returns in the child, with the descriptor to write to once the mount works. The parent exits then. */
static int fork_daemon(void)
{
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0)
        process_die(EXIT_FAILURE, "fork: %s", g_strerror(errno));
    close(ends[child ? 1 : 0]);
    char ready = 0;
    if (child)
        _exit(read(ends[0], &ready, 1) == 1 ? EXIT_SUCCESS : EXIT_FAILURE);
    return ends[1];
}

static int serve(void)
{
    bool idle = loop_run(filesystem.session);
    /* After a signal, programs may still be writing through the kernel, and must keep their holds. */
    if (idle && fuse_session_exited(filesystem.session))
        handles_close_all();
    fuse_session_unmount(filesystem.session);
    g_autoptr(GError) error = NULL;
    if (stop(&error))
        return EXIT_SUCCESS;
    g_warning("unmounted with changes kept in %s for the next mount: %s", options.client.cache_directory,
              error->message);
    return EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    process_start("atlasfs");
    options_parse(&options, argc, argv);
    g_autoptr(GError) error = NULL;
    if (options.remount) {
        if (!remount_run(&options, &error))
            process_die(EXIT_FAILURE, "%s", error->message);
        process_exit(EXIT_SUCCESS);
    }
    mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES);
    mallopt(M_TRIM_THRESHOLD, 2 * MMAP_THRESHOLD_BYTES);
    mallopt(M_ARENA_MAX, MALLOC_ARENAS);
    process_log_to_stderr();
    options_warn(&options);
    g_auto(Fd) ready = options.foreground ? -1 : fork_daemon();
    if (chdir("/") != 0 || !start(&error))
        process_die(EXIT_FAILURE, "%s", error ? error->message : g_strerror(errno));
    if (ready >= 0) {
        /* Not before: under an automounter, only its process group can reach the bare mount point. Any other
         * waits there for the mount to be made. */
        setsid();
        prepare_log(&options);
        io_write(ready, "", 1, NULL);
        fd_clear(&ready);
    }
    process_exit(serve());
}
