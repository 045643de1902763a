#include "dcm/scan.h"

#include "base/acl.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "proto/attr.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <xxhash.h>

#define MAX_PAGE_BYTES (4 * MIB)
#define POSIX_ACL_PREFIX "system.posix_acl_"

enum {
    MAX_PAGE_ENTRIES = 2048
};

typedef struct {
    const Atlas__ScanRequest *request;
    MessageSink take;
    void *context;
    int top;
    dev_t device;
    GQueue pending; /* the paths of directories */
    Arena *arena;
    Atlas__ScanPage *page;
    size_t page_bytes;
} Scan;

static void start_page(Scan *scan)
{
    g_clear_pointer(&scan->arena, arena_free);
    scan->arena = arena_new();
    scan->page = MESSAGE_NEW(scan->arena, scan_page);
    scan->page_bytes = 0;
}

static Atlas__ScanEntry *add_entry(Scan *scan, const char *path)
{
    Atlas__ScanEntry *entry = MESSAGE_NEW(scan->arena, scan_entry);
    entry->path = bytes_copy(scan->arena, path, strlen(path));
    scan->page_bytes += entry->path.len;
    MESSAGE_APPEND(scan->arena, scan->page, entries, entry);
    return entry;
}

static void read_xattrs(Scan *scan, int directory, const char *name, Atlas__ScanEntry *entry)
{
    char names[XATTR_LIST_MAX];
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d/%s", directory, name);
    ssize_t size = llistxattr(path, names, sizeof(names));
    /* It may have an access control list, and so fewer rights than its mode shows. */
    if (size < 0 && errno != EOPNOTSUPP && errno != ENOENT)
        entry->problem = arena_take(scan->arena, g_strconcat("its attributes: ", g_strerror(errno), NULL));
    for (const char *next = names; next < names + MAX(size, 0); next += strlen(next) + 1) {
        bool acl = acl_is_named(next);
        if (!acl && g_str_has_prefix(next, "system."))
            continue;
        g_autofree char *value = g_malloc(XATTR_SIZE_MAX);
        ssize_t length = lgetxattr(path, next, value, XATTR_SIZE_MAX);
        if (length < 0 && (!acl || errno == ENODATA || errno == EOPNOTSUPP))
            continue;
        Atlas__Xattr *xattr = MESSAGE_NEW(scan->arena, xattr);
        xattr->name = bytes_copy(scan->arena, next, strlen(next));
        xattr->value = bytes_copy(scan->arena, value, (size_t)MAX(length, 0));
        scan->page_bytes += xattr->name.len + xattr->value.len;
        entry->has_acl |= g_str_has_prefix(next, POSIX_ACL_PREFIX);
        if (acl)
            MESSAGE_APPEND(scan->arena, entry, acls, xattr);
        else
            MESSAGE_APPEND(scan->arena, entry, xattrs, xattr);
    }
}

static int64_t ns_of(struct statx_timestamp time)
{
    return timespec_to_ns((struct timespec){time.tv_sec, time.tv_nsec});
}

/* A filesystem gives a removed file's number to another, which its time of birth tells apart. */
static uint64_t identity_of(const struct statx *info)
{
    bool born = info->stx_mask & STATX_BTIME;
    const uint64_t facts[] = {info->stx_ino, born ? (uint64_t)ns_of(info->stx_btime) : 0};
    return XXH3_64bits(facts, sizeof(facts)) >> 1;
}

static Attr attr_of(const struct statx *info)
{
    return (Attr){.ino = identity_of(info),
                  .mode = info->stx_mode,
                  .uid = info->stx_uid,
                  .gid = info->stx_gid,
                  .nlink = info->stx_nlink,
                  .rdev = makedev(info->stx_rdev_major, info->stx_rdev_minor),
                  .size = info->stx_size,
                  .blocks = info->stx_blocks,
                  .atime_ns = ns_of(info->stx_atime),
                  .mtime_ns = ns_of(info->stx_mtime),
                  .ctime_ns = ns_of(info->stx_ctime)};
}

static void meet(Scan *scan, int directory, const char *name, const char *path)
{
    struct statx info;
    char target[PATH_MAX];
    ssize_t length = 0;
    if (statx(directory, name, AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT, STATX_BASIC_STATS | STATX_BTIME,
              &info) != 0 ||
        (S_ISLNK(info.stx_mode) && (length = readlinkat(directory, name, target, sizeof(target))) < 0)) {
        if (errno != ENOENT)
            add_entry(scan, path)->problem = (char *)g_strerror(errno);
        return;
    }
    Atlas__ScanEntry *entry = add_entry(scan, path);
    Attr attr = attr_of(&info);
    entry->attr = attr_to_wire(&attr, scan->arena);
    entry->attr->target = bytes_copy(scan->arena, target, (size_t)length);
    entry->age_ns = clock_wall_ns() - attr.ctime_ns;
    scan->page_bytes += (size_t)length;
    if (scan->request->adopting)
        read_xattrs(scan, directory, name, entry);
    scan->device = *path ? scan->device : makedev(info.stx_dev_major, info.stx_dev_minor);
    if (S_ISDIR(info.stx_mode) && makedev(info.stx_dev_major, info.stx_dev_minor) != scan->device)
        entry->problem = (char *)"it is on another filesystem";
    else if (S_ISDIR(info.stx_mode))
        g_queue_push_tail(&scan->pending, g_strdup(path));
    else if (scan->request->path.len + 1 + entry->path.len >= PATH_MAX)
        entry->problem = (char *)g_strerror(ENAMETOOLONG);
}

static bool enter(Scan *scan, const char *path, GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_auto(Fd) directory = root_open_beneath(scan->top, *path ? path : ".", O_RDONLY | O_DIRECTORY);
    g_autoptr(GPtrArray) names = directory >= 0 || fail_errno(&cause, "open the directory")
                                     ? io_list_directory(directory, &cause)
                                     : NULL;
    if (!names && !error_is(cause, ENOENT))
        add_entry(scan, path)->problem = message_error_text(scan->arena, cause);
    for (unsigned i = 0; names && i < names->len; i++) {
        const char *name = names->pdata[i];
        if (!*path && !scan->request->path.len && path_is_reserved(name))
            continue;
        g_autofree char *full = g_strconcat(path, *path ? "/" : "", name, NULL);
        meet(scan, directory, name, full);
        if (scan->page->n_entries < MAX_PAGE_ENTRIES && scan->page_bytes < MAX_PAGE_BYTES)
            continue;
        if (!scan->take(scan->page, scan->context, error))
            return false;
        start_page(scan);
    }
    return true;
}

bool scan_tree(const Root *root, const Atlas__ScanRequest *request, MessageSink take, void *context,
               GError **error)
{
    g_auto(Fd) top = root_open_directory(root, bytes_text(request->path), false, error);
    if (top < 0)
        return false;
    Scan scan = {.request = request, .take = take, .context = context, .top = top, .pending = G_QUEUE_INIT};
    start_page(&scan);
    meet(&scan, top, ".", "");
    bool ok = true;
    while (scan.pending.length) {
        g_autofree char *path = g_queue_pop_head(&scan.pending);
        ok = ok && enter(&scan, path, error);
    }
    ok = ok && take(scan.page, context, error);
    arena_free(scan.arena);
    return ok;
}
