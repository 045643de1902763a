/* Every access to a site's directory goes through this file, which enforces three rules:
 *
 * - The marker must name this site. A disk that is not mounted has no marker, so nothing is written to its
 *   bare mount point.
 * - A path is resolved by openat2(), which refuses to follow a symbolic link or to leave the directory.
 * - A path that a peer has named must be an object's, or lie in a tree that has been adopted.
 *
 * Reading the marker for every open would be slow, so each thread reuses its last check for RECHECK_US. */
#include "base/root.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/text.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MARKER_KIND "site marker"
#define MARKER_FORMAT 1
#define MARKER_TEXT "[" KEYFILE_GROUP "]\nkind=" MARKER_KIND "\nformat=%d\nfederation=%s\nsite=%s\n"

#define AGENT_STATE_NAME "state"
#define AGENT_STATE_KIND "agent state"
#define AGENT_STATE_FORMAT 1

/* A site is full below the smaller of these, so that a small one is not shut out. */
#define FULL_BYTES (64 * MIB)
#define FULL_PERCENT 1
#define RECHECK_US (5 * MILLISECOND_US)

enum {
    MARKER_MAX_BYTES = 256,
    CACHED_SITES = 8
};

bool root_identify(const char *directory, char **federation, char **site, GError **error)
{
    g_autofree char *path = g_build_filename(directory, ROOT_MARKER, NULL);
    g_autoptr(GKeyFile) file = keyfile_load(path, MARKER_KIND, MARKER_FORMAT, error);
    return file && keyfile_require(file, KEYFILE_GROUP, "federation", federation, error) &&
           keyfile_require(file, KEYFILE_GROUP, "site", site, error);
}

static bool parse_marker(const Root *root, GError **error)
{
    g_autofree char *federation = NULL;
    g_autofree char *site = NULL;
    if (!root_identify(root->path, &federation, &site, error))
        return false;
    if (!g_str_equal(federation, root->federation))
        return fail(error, ENODEV,
                    "%s is site %s of another federation ('atlasctl recover' rebuilds a lost one)",
                    root->path, site);
    return g_str_equal(site, root->site) ||
           fail(error, ENODEV, "%s is site %s, not %s", root->path, site, root->site);
}

/* The marker is nearly always just as it was written, which spares parsing it. */
static bool check_marker(const Root *root, int marker, GError **error)
{
    char expected[MARKER_MAX_BYTES];
    char found[MARKER_MAX_BYTES];
    int length =
        g_snprintf(expected, sizeof(expected), MARKER_TEXT, MARKER_FORMAT, root->federation, root->site);
    if (read(marker, found, sizeof(found)) == length && memcmp(found, expected, (size_t)length) == 0)
        return true;
    g_autoptr(GError) cause = NULL;
    return parse_marker(root, &cause) || fail(error, ENODEV, "%s", cause->message);
}

static int enter(const Root *root, struct stat *owner, GError **error)
{
    g_auto(Fd) directory = open(root->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    g_auto(Fd) marker =
        directory < 0 ? -1 : openat(directory, ROOT_MARKER, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
    if (marker < 0 || (owner && fstat(marker, owner) != 0)) {
        bool absent = errno == ENOENT || errno == ENOTDIR;
        error_set(error, absent ? ENODEV : errno, "cannot read the marker %s/" ROOT_MARKER ": %s%s",
                  root->path, g_strerror(errno), absent ? " (is the site's disk mounted?)" : "");
        return -1;
    }
    return check_marker(root, marker, error) ? g_steal_fd(&directory) : -1;
}

int root_enter(const Root *root, GError **error)
{
    return enter(root, NULL, error);
}

bool root_check_new(const Root *root, GError **error)
{
    g_auto(Fd) directory = open(root->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return fail_errno(error, "site directory %s", root->path);
    if (faccessat(directory, ROOT_MARKER, F_OK, AT_SYMLINK_NOFOLLOW) == 0)
        return parse_marker(root, error);
    return access(root->path, W_OK | X_OK) == 0 ||
           fail_errno(error, "cannot write in site directory %s", root->path);
}

bool root_mark(const Root *root, GError **error)
{
    g_autofree char *objects = g_build_filename(root->path, OBJECTS_DIRECTORY, NULL);
    g_autofree char *marker = g_build_filename(root->path, ROOT_MARKER, NULL);
    g_autofree char *text = g_strdup_printf(MARKER_TEXT, MARKER_FORMAT, root->federation, root->site);
    if (!root_check_new(root, error))
        return false;
    if (mkdir(objects, 0700) != 0 && errno != EEXIST)
        return fail_errno(error, "make %s", objects);
    return io_replace_file(marker, text, 0600, error);
}

static int open_with(int directory, const char *path, int flags, uint64_t resolve)
{
    struct open_how how = {
        .flags = (unsigned)flags | O_CLOEXEC, .mode = flags & O_CREAT ? 0600 : 0, .resolve = resolve};
    return (int)syscall(SYS_openat2, directory, path, &how, sizeof(how));
}

int root_open_beneath(int directory, const char *path, int flags)
{
    return open_with(directory, path, flags, RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS);
}

bool root_all_adopted(void *adoptions G_GNUC_UNUSED, const char *path G_GNUC_UNUSED, bool write G_GNUC_UNUSED)
{
    return true;
}

static bool is_object(const char *path)
{
    return g_str_has_prefix(path, OBJECTS_DIRECTORY "/");
}

static bool check_path(const Root *root, const char *path, bool write, GError **error)
{
    return (path_is_clean(path) && (is_object(path) || (!path_is_reserved(path) && root->is_adopted &&
                                                        root->is_adopted(root->adoptions, path, write)))) ||
           fail(error, EPERM, "'%s' is not the path of an object%s", path,
                write ? " that may be changed" : "");
}

/* Returns the directory that `path` is in, and the last name of the path. */
static int open_parent(int directory, const char *path, const char **name)
{
    const char *slash = strrchr(path, '/');
    *name = slash ? slash + 1 : path;
    g_autofree char *parent = slash ? g_strndup(path, (size_t)(slash - path)) : g_strdup(".");
    return root_open_beneath(directory, parent, O_RDONLY | O_DIRECTORY);
}

static bool is_owner(const struct stat *owner)
{
    return geteuid() != 0 || owner->st_uid == 0;
}

static bool give_to_owner(int fd, const struct stat *owner)
{
    return is_owner(owner) || fchown(fd, owner->st_uid, owner->st_gid) == 0;
}

/* Never makes the objects' directory itself: that it is missing means that the disk is. */
static bool make_parents(int directory, const char *path, const struct stat *owner)
{
    const char *start = is_object(path) ? path + sizeof(OBJECTS_DIRECTORY) : path;
    for (const char *end = strchr(start, '/'); end; end = strchr(end + 1, '/')) {
        g_autofree char *step = g_strndup(path, (size_t)(end - path));
        const char *name = NULL;
        g_auto(Fd) parent = open_parent(directory, step, &name);
        if (parent < 0 || (mkdirat(parent, name, 0700) != 0 && errno != EEXIST))
            return false;
        g_auto(Fd) made = root_open_beneath(parent, name, O_RDONLY | O_DIRECTORY);
        if (made < 0 || !give_to_owner(made, owner))
            return false;
    }
    return true;
}

bool root_has_room(const Root *root, const struct statvfs *space, GError **error)
{
    bool inodes = !space->f_files || space->f_favail;
    uint64_t floor = MIN(FULL_BYTES, space->f_blocks * space->f_frsize / 100 * FULL_PERCENT);
    return (inodes && space->f_bavail * space->f_frsize >= floor) ||
           fail(error, ENOSPC, "%s has no free %s", root->path, inodes ? "space" : "inodes");
}

/* This thread's last check of a site's marker. A run of opens then costs one system call each, and still
 * cannot land in a bare mount point, which has no directory for objects. */
typedef struct {
    const char *path, *federation, *site;
    int64_t until_us;
    bool may_create;
} MarkerCheck;

static _Thread_local MarkerCheck recent_checks[CACHED_SITES];

static MarkerCheck *check_of(const Root *root)
{
    MarkerCheck *oldest = recent_checks;
    for (MarkerCheck *check = recent_checks; check < recent_checks + CACHED_SITES; check++) {
        if (check->path == root->path && check->federation == root->federation && check->site == root->site)
            return check;
        oldest = check->until_us < oldest->until_us ? check : oldest;
    }
    *oldest = (MarkerCheck){.path = root->path, .federation = root->federation, .site = root->site};
    return oldest;
}

static int open_unchecked(const Root *root, const char *path, int flags)
{
    char full[PATH_MAX];
    if (g_strlcpy(full, root->path, sizeof(full)) + 1 + strlen(path) >= sizeof(full))
        return -1;
    stpcpy(stpcpy(strchr(full, '\0'), "/"), path);
    return open_with(AT_FDCWD, full, flags, RESOLVE_NO_SYMLINKS);
}

static int open_checked(const Root *root, const char *path, int flags, GError **error)
{
    struct stat owner;
    bool create = flags & O_CREAT;
    g_auto(Fd) directory = enter(root, create ? &owner : NULL, error);
    if (directory < 0)
        return -1;
    /* Placement hears that a site has filled up only at its next heartbeat. */
    struct statvfs space;
    g_autoptr(GError) full = NULL;
    if (create && (flags & O_ACCMODE) != O_RDONLY && fstatvfs(directory, &space) == 0 &&
        !root_has_room(root, &space, &full)) {
        int existing = flags & O_EXCL ? -1 : root_open_beneath(directory, path, flags & ~O_CREAT);
        if (existing < 0)
            error_move(error, &full);
        return existing;
    }
    g_auto(Fd) fd = root_open_beneath(directory, path, flags);
    if (fd < 0 && create && errno == ENOENT && make_parents(directory, path, &owner))
        fd = root_open_beneath(directory, path, flags);
    if (fd < 0 || (create && !give_to_owner(fd, &owner))) {
        error_set_errno(error, "open %s/%s", root->path, path);
        return -1;
    }
    *check_of(root) = (MarkerCheck){root->path, root->federation, root->site, clock_now_us() + RECHECK_US,
                                    create && (flags & O_ACCMODE) != O_RDONLY && is_owner(&owner)};
    return g_steal_fd(&fd);
}

/* A user may have put anything there, and reading it is to leave no trace. */
static int open_adopted(const Root *root, const char *path, int flags, GError **error)
{
    g_auto(Fd) directory = root_enter(root, error);
    if (directory < 0)
        return -1;
    flags = (flags & O_ACCMODE) | O_NONBLOCK | O_NOCTTY;
    g_auto(Fd) fd = root_open_beneath(directory, path, flags | O_NOATIME);
    if (fd < 0 && errno == EPERM)
        fd = root_open_beneath(directory, path, flags);
    struct stat info;
    if (fd >= 0 && fstat(fd, &info) == 0 && S_ISREG(info.st_mode))
        return g_steal_fd(&fd);
    if (fd >= 0 || errno == ELOOP || errno == ENOTDIR)
        errno = ENOENT;
    error_set_errno(error, "open %s/%s", root->path, path);
    return -1;
}

int root_open(const Root *root, const char *path, int flags, GError **error)
{
    if (!check_path(root, path, (flags & O_ACCMODE) != O_RDONLY, error))
        return -1;
    if (!is_object(path))
        return open_adopted(root, path, flags, error);
    const MarkerCheck *check = check_of(root);
    int fd = clock_now_us() < check->until_us && (check->may_create || !(flags & O_CREAT))
                 ? open_unchecked(root, path, flags)
                 : -1;
    return fd >= 0 ? fd : open_checked(root, path, flags, error);
}

/* Syncs the directories below the root that lead to `path`. */
static bool sync_parents(const Root *root, int directory, const char *path, GError **error)
{
    for (const char *end = strchr(path, '/'); end; end = strchr(end + 1, '/')) {
        g_autofree char *step = g_strndup(path, (size_t)(end - path));
        g_auto(Fd) fd = root_open_beneath(directory, step, O_RDONLY | O_DIRECTORY);
        if (fd < 0 || fsync(fd) != 0)
            return fail_errno(error, "sync %s/%s", root->path, step);
    }
    return true;
}

bool root_sync_name(const Root *root, const char *path, GError **error)
{
    g_auto(Fd) directory = check_path(root, path, false, error) ? root_enter(root, error) : -1;
    return directory >= 0 && sync_parents(root, directory, path, error);
}

static bool remove_directory(int parent, const char *name)
{
    g_auto(Fd) fd = root_open_beneath(parent, name, O_RDONLY | O_DIRECTORY);
    g_autoptr(GPtrArray) names = io_list_directory(fd, NULL);
    for (unsigned i = 0; names && i < names->len; i++)
        unlinkat(fd, names->pdata[i], 0);
    return unlinkat(parent, name, AT_REMOVEDIR) == 0;
}

bool root_remove(const Root *root, const char *path, GError **error)
{
    g_auto(Fd) directory = check_path(root, path, true, error) ? root_enter(root, error) : -1;
    if (directory < 0)
        return false;
    const char *name = NULL;
    g_auto(Fd) parent = open_parent(directory, path, &name);
    bool chunks = g_str_has_prefix(path, CHUNKS_DIRECTORY "/");
    bool removed = parent >= 0 && (unlinkat(parent, name, 0) == 0 ||
                                   (errno == EISDIR && chunks && remove_directory(parent, name)));
    if (!removed && errno != ENOENT)
        return fail_errno(error, "remove %s/%s", root->path, path);
    if (chunks && name > path + sizeof(CHUNKS_DIRECTORY)) {
        /* A run's directory goes with its last chunk. */
        g_autofree char *run = g_path_get_dirname(path);
        g_auto(Fd) runs = open_parent(directory, run, &name);
        unlinkat(runs, name, AT_REMOVEDIR);
    }
    return true;
}

bool root_rename(const Root *root, const char *path, const char *new_path, GError **error)
{
    struct stat owner;
    g_auto(Fd) directory = check_path(root, path, true, error) && check_path(root, new_path, true, error)
                               ? enter(root, &owner, error)
                               : -1;
    if (directory < 0)
        return false;
    const char *name = NULL;
    const char *new_name = NULL;
    g_auto(Fd) from = open_parent(directory, path, &name);
    g_auto(Fd) to = from >= 0 && make_parents(directory, new_path, &owner)
                        ? open_parent(directory, new_path, &new_name)
                        : -1;
    return (to >= 0 && renameat(from, name, to, new_name) == 0) ||
           fail_errno(error, "rename %s/%s", root->path, path);
}

int root_open_directory(const Root *root, const char *path, bool create, GError **error)
{
    if (*path && !path_is_clean(path)) {
        error_set(error, EINVAL, "'%s' is not a path below a site's root", path);
        return -1;
    }
    struct stat owner;
    g_auto(Fd) directory = enter(root, &owner, error);
    if (directory < 0)
        return -1;
    g_autofree char *inside = g_strconcat(path, *path ? "/." : ".", NULL);
    int fd = root_open_beneath(directory, inside, O_RDONLY | O_DIRECTORY);
    if (fd < 0 && errno == ENOENT && create && make_parents(directory, inside, &owner)) {
        if (!sync_parents(root, directory, inside, error) || !io_sync_directory(directory, ".", error)) {
            /* Were it left, the next attempt would find it and sync nothing. */
            const char *name = NULL;
            g_auto(Fd) parent = open_parent(directory, path, &name);
            unlinkat(parent, name, AT_REMOVEDIR);
            return -1;
        }
        fd = root_open_beneath(directory, inside, O_RDONLY | O_DIRECTORY);
    }
    if (fd < 0)
        error_set_errno(error, "open %s/%s", root->path, path);
    return fd;
}

void root_prune(const Root *root, const char *path, const char *prefix, int64_t age_ns)
{
    g_auto(Fd) fd = root_open_directory(root, path, false, NULL);
    g_autoptr(GPtrArray) names = io_list_directory(fd, NULL);
    struct stat info;
    for (unsigned i = 0; names && i < names->len; i++)
        if (g_str_has_prefix(names->pdata[i], prefix) &&
            fstatat(fd, names->pdata[i], &info, AT_SYMLINK_NOFOLLOW) == 0 &&
            clock_wall_ns() - timespec_to_ns(info.st_ctim) > age_ns)
            unlinkat(fd, names->pdata[i], 0);
}

GKeyFile *root_new_agent_state(const char *address)
{
    GKeyFile *state = keyfile_new(AGENT_STATE_KIND, AGENT_STATE_FORMAT);
    g_key_file_set_string(state, KEYFILE_GROUP, "address", address);
    return state;
}

GKeyFile *root_load_agent_state(const Root *root, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, AGENT_DIRECTORY, false, error);
    g_autofree char *path = g_build_filename(root->path, AGENT_DIRECTORY, AGENT_STATE_NAME, NULL);
    return directory < 0 ? NULL : keyfile_load(path, AGENT_STATE_KIND, AGENT_STATE_FORMAT, error);
}

bool root_save_agent_state(const Root *root, GKeyFile *state, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, AGENT_DIRECTORY, true, error);
    g_autofree char *path = g_build_filename(root->path, AGENT_DIRECTORY, AGENT_STATE_NAME, NULL);
    if (directory < 0)
        return false;
    if (state)
        return keyfile_save(state, path, error);
    if (unlinkat(directory, AGENT_STATE_NAME, 0) != 0 && errno != ENOENT)
        return fail_errno(error, "remove %s", path);
    return io_sync_directory(directory, ".", error);
}

char *root_agent_address(const Root *root)
{
    g_autoptr(GKeyFile) state = root_load_agent_state(root, NULL);
    return state ? g_key_file_get_string(state, KEYFILE_GROUP, "address", NULL) : NULL;
}
