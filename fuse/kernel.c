#include "fuse/kernel.h"

#include "base/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <linux/fuse.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* From <linux/fuse.h> of Linux 6.9. */
#define FLAG2_DIRECT_IO_ALLOW_MMAP (1U << 4)
#define FLAG2_PASSTHROUGH (1U << 5)
#define OPEN_PASSTHROUGH (1U << 7)
#define IOCTL_BACKING_OPEN _IOW(229, 1, BackingMap)
#define IOCTL_BACKING_CLOSE _IOW(229, 2, uint32_t)
#define INIT_MAX_STACK_DEPTH_OFFSET 36
#define OPCODE_TMPFILE 51
#define OPCODE_STATX 52

typedef struct {
    int32_t fd;
    uint32_t flags;
    uint64_t padding;
} BackingMap;

typedef struct {
    uint64_t handle;
    uint32_t flags;
    int32_t backing;
} OpenOut;

/* The kernel's struct fuse_statx has the layout of struct statx. */
typedef struct {
    uint64_t valid_seconds;
    uint32_t valid_ns, flags;
    uint64_t spare[2];
    struct statx attr;
} StatxOut;
_Static_assert(sizeof(StatxOut) == 288, "as struct fuse_statx_out");

static struct {
    int device;
    bool want_passthrough;
    uint64_t init_request; /* not 0 between the request and its reply */
    uint32_t offered, offered2;
    int passthrough; /* atomic */
} kernel;

static _Thread_local bool serving_statx;

/* Each of the two begins with the same fields as the request that it becomes. */
static void translate_request(struct fuse_in_header *header)
{
    serving_statx = header->opcode == OPCODE_STATX;
    if (serving_statx)
        header->opcode = FUSE_GETATTR;
    else if (header->opcode == OPCODE_TMPFILE)
        header->opcode = FUSE_CREATE;
}

static ssize_t read_request(int fd, void *buffer, size_t size, void *unused G_GNUC_UNUSED)
{
    ssize_t count = read(fd, buffer, size);
    struct fuse_in_header *header = buffer;
    if (count >= (ssize_t)sizeof(*header))
        translate_request(header);
    if (count >= (ssize_t)(sizeof(*header) + offsetof(struct fuse_init_in, flags2)) &&
        header->opcode == FUSE_INIT) {
        const struct fuse_init_in *init = (const void *)(header + 1);
        kernel.init_request = header->unique;
        kernel.offered = init->flags;
        kernel.offered2 = init->flags & FUSE_INIT_EXT ? init->flags2 : 0;
    }
    return count;
}

static void amend_init(struct fuse_init_out *init)
{
    /* With KILLPRIV_V2 the kernel stops asking for security.capability before every write. */
    init->flags |= kernel.offered & (FUSE_PARALLEL_DIROPS | FUSE_HANDLE_KILLPRIV_V2 | FUSE_INIT_EXT);
    init->flags2 |= kernel.offered2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
    if (kernel.want_passthrough && kernel.offered2 & FLAG2_PASSTHROUGH) {
        init->flags2 |= FLAG2_PASSTHROUGH;
        memcpy((char *)init + INIT_MAX_STACK_DEPTH_OFFSET, &(uint32_t){1}, sizeof(uint32_t));
        g_atomic_int_set(&kernel.passthrough, true);
    }
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *unused G_GNUC_UNUSED)
{
    if (kernel.init_request &&
        ((const struct fuse_out_header *)parts[0].iov_base)->unique == kernel.init_request) {
        kernel.init_request = 0;
        if (count == 2 && parts[1].iov_len == sizeof(struct fuse_init_out))
            amend_init(parts[1].iov_base);
    }
    return writev(fd, parts, count);
}

static ssize_t splice_reply(int from, off_t *from_offset, int to, off_t *to_offset, size_t size,
                            unsigned flags, void *unused G_GNUC_UNUSED)
{
    return splice(from, from_offset, to, to_offset, size, flags);
}

bool kernel_intercept(struct fuse_session *session, bool want_passthrough)
{
    static const struct fuse_custom_io io = {
        .read = read_request, .writev = write_reply, .splice_send = splice_reply};
    kernel.device = fuse_session_fd(session);
    kernel.want_passthrough = want_passthrough;
    return fuse_session_custom_io(session, &io, kernel.device) == 0;
}

bool kernel_has_passthrough(void)
{
    return g_atomic_int_get(&kernel.passthrough);
}

bool kernel_mixes_direct_and_cached(void)
{
    return kernel.offered2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
}

int kernel_open_backing(int fd)
{
    int id = ioctl(kernel.device, IOCTL_BACKING_OPEN, &(BackingMap){.fd = fd});
    if (id < 0 && errno == EPERM)
        g_atomic_int_set(&kernel.passthrough, false);
    return MAX(id, 0);
}

void kernel_close_backing(int id)
{
    ioctl(kernel.device, IOCTL_BACKING_CLOSE, &(uint32_t){(uint32_t)id});
}

static struct fuse_entry_out encode_entry(const struct fuse_entry_param *entry)
{
    const struct stat *attr = &entry->attr;
    /* Both times are well under a second. */
    return (struct fuse_entry_out){
        .nodeid = entry->ino,
        .entry_valid_nsec = (uint32_t)(entry->entry_timeout * 1e9),
        .attr_valid_nsec = (uint32_t)(entry->attr_timeout * 1e9),
        .attr = {.ino = attr->st_ino,
                 .size = (uint64_t)attr->st_size,
                 .blocks = (uint64_t)attr->st_blocks,
                 .atime = (uint64_t)attr->st_atim.tv_sec,
                 .mtime = (uint64_t)attr->st_mtim.tv_sec,
                 .ctime = (uint64_t)attr->st_ctim.tv_sec,
                 .atimensec = (uint32_t)attr->st_atim.tv_nsec,
                 .mtimensec = (uint32_t)attr->st_mtim.tv_nsec,
                 .ctimensec = (uint32_t)attr->st_ctim.tv_nsec,
                 .mode = attr->st_mode,
                 .nlink = (uint32_t)attr->st_nlink,
                 .uid = attr->st_uid,
                 .gid = attr->st_gid,
                 .blksize = (uint32_t)attr->st_blksize},
    };
}

int kernel_reply_open(fuse_req_t request, const struct fuse_entry_param *entry,
                      const struct fuse_file_info *info, int backing)
{
    if (!backing)
        return entry ? fuse_reply_create(request, entry, info) : fuse_reply_open(request, info);
    struct {
        struct fuse_entry_out entry;
        OpenOut open;
    } reply = {.open = {.handle = info->fh,
                        .flags = OPEN_PASSTHROUGH | (info->direct_io ? FOPEN_DIRECT_IO : 0),
                        .backing = backing}};
    if (!entry)
        return fuse_reply_buf(request, (const char *)&reply.open, sizeof(reply.open));
    reply.entry = encode_entry(entry);
    return fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}

static struct statx_timestamp encode_time(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

void kernel_reply_attr(fuse_req_t request, const struct stat *attr, int64_t btime_ns, int64_t valid_us)
{
    if (!serving_statx) {
        fuse_reply_attr(request, attr, (double)valid_us / SECOND_US);
        return;
    }
    StatxOut reply = {.valid_seconds = (uint64_t)(valid_us / SECOND_US),
                      .valid_ns = (uint32_t)(valid_us % SECOND_US * (SECOND_NS / SECOND_US)),
                      .attr = {.stx_mask = STATX_BASIC_STATS | (btime_ns ? STATX_BTIME : 0),
                               .stx_blksize = (uint32_t)attr->st_blksize,
                               .stx_nlink = (uint32_t)attr->st_nlink,
                               .stx_uid = attr->st_uid,
                               .stx_gid = attr->st_gid,
                               .stx_mode = (uint16_t)attr->st_mode,
                               .stx_ino = attr->st_ino,
                               .stx_size = (uint64_t)attr->st_size,
                               .stx_blocks = (uint64_t)attr->st_blocks,
                               .stx_atime = encode_time(attr->st_atim),
                               .stx_btime = encode_time(timespec_from_ns(btime_ns)),
                               .stx_ctime = encode_time(attr->st_ctim),
                               .stx_mtime = encode_time(attr->st_mtim),
                               .stx_rdev_major = major(attr->st_rdev),
                               .stx_rdev_minor = minor(attr->st_rdev)}};
    fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}

void kernel_refuse(uint64_t unique, int code)
{
    struct fuse_out_header reply = {.len = sizeof(reply), .error = -code, .unique = unique};
    /* The handler may just have answered, or the mount have ended. */
    if (write(kernel.device, &reply, sizeof(reply)) < 0 && errno != ENOENT && errno != ENODEV)
        g_warning("answer an interrupted call: %s", g_strerror(errno));
}
