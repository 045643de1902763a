#include "cli/transfer/file_upload.h"

#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "dcm/object.h"
#include "geo/apps/app.h"

/* In a tree, a file is cut only if it is this much of the whole for each site, and this large for each. */
#define LARGE_SHARE (1.0 / 16)
#define LARGE_BYTES MIB
#define MAX_LINE_SEARCH_BYTES (64 * KIB)

/* A range of a file that goes to one site. */
typedef struct {
    const CopyItem *item;
    UploadPlan *plan;
    int fd;
    File *file;
    uint32_t site;
    uint64_t base; /* where the file starts in the descriptor */
    uint64_t start, end;
    GError *error;
} Portion;

static bool feed(const UploadPlan *plan, Atlas__FeedRequest *request, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    request->id = plan->job->id;
    return command_call_patiently(plan->invocation, "FeedJob", request, arena, error);
}

bool upload_plan_finish(UploadPlan *plan, GError **error)
{
    Atlas__FeedRequest request = MESSAGE(feed_request, .done = true);
    return feed(plan, &request, error);
}

static bool upload_stream(Copy *copy, int fd, File *file, GError **error)
{
    g_autofree char *buffer = g_malloc(MIB);
    for (uint64_t offset = 0;;) {
        ssize_t count = read(fd, buffer, MIB);
        if (count <= 0)
            return count == 0 || fail_errno(error, "read");
        if (!file_write(file, buffer, (size_t)count, &offset, false, error))
            return false;
        offset += (size_t)count;
        copy_count(copy, (size_t)count);
    }
}

/* Holes are left out. */
static bool upload_range(const Portion *portion, GError **error)
{
    g_autofree char *buffer = g_malloc(MIB);
    for (uint64_t offset = portion->start, run_end = offset; offset < portion->end;) {
        if (offset == run_end && !object_next_run(portion->fd, portion->end, &offset, &run_end, error))
            return false;
        size_t size = MIN(MIB, run_end - offset);
        ssize_t count = io_read_at(portion->fd, buffer, size, offset, error);
        if (count < 0 || !file_write(portion->file, buffer, (size_t)count,
                                     &(uint64_t){offset - portion->base}, false, error))
            return false;
        if ((size_t)count < size)
            break;
        offset += size;
        copy_count(portion->item->copy, size);
    }
    return lseek(portion->fd, 0, SEEK_END) >= (off_t)portion->end ||
           fail(error, EIO, "%s has shrunk while it was read", portion->item->local);
}

static void upload_portion(void *item)
{
    Portion *portion = item;
    if (!upload_range(portion, &portion->error) || !portion->plan || !portion->plan->single ||
        !file_sync_range(portion->file, portion->start, portion->end, &portion->error))
        return;
    g_autofree uint8_t *head = g_malloc(APP_HEAD_BYTES);
    const App *app = app_find(portion->plan->job->spec->app);
    ssize_t head_size =
        app && app->reads_rows
            ? io_read_at(portion->fd, head, MIN(APP_HEAD_BYTES, portion->item->attr.size), 0, &portion->error)
            : 0;
    if (head_size < 0)
        return;
    Atlas__Range range = ATLAS__RANGE__INIT;
    Atlas__FeedRequest request = ATLAS__FEED_REQUEST__INIT;
    range.start = portion->start;
    range.end = portion->end;
    request.ino = portion->item->attr.ino;
    request.site = portion->site;
    request.arrived = &range;
    request.head = (ProtobufCBinaryData){(size_t)head_size, head};
    feed(portion->plan, &request, &portion->error);
}

/* A site can then analyse its part without waiting for the next. */
static uint64_t next_line(int fd, uint64_t offset, uint64_t limit)
{
    g_autofree char *bytes = g_malloc(MAX_LINE_SEARCH_BYTES);
    ssize_t count = io_read_at(fd, bytes, MIN(MAX_LINE_SEARCH_BYTES, limit - offset), offset - 1, NULL);
    const char *end = memchr(bytes, '\n', (size_t)MAX(count, 0));
    return end ? offset + (uint64_t)(end - bytes) : offset;
}

/* A small file goes whole to the site that is furthest behind its share. */
static size_t neediest(UploadPlan *plan, double bytes)
{
    size_t best = 0;
    double least = G_MAXDOUBLE;
    for (size_t i = 0; i < plan->job->n_shares; i++) {
        double filled =
            (plan->given_bytes[i] + bytes / 2) / (double)MAX(plan->job->shares[i]->planned_bytes, 1);
        best = filled < least ? i : best;
        least = MIN(filled, least);
    }
    return best;
}

static size_t divide(UploadPlan *plan, Portion whole, Portion *portions)
{
    const Atlas__Job *job = plan->job;
    double size = (double)whole.end;
    LOCK(plan);
    if (!whole.end || (!plan->single && size < MAX((double)job->bytes * LARGE_SHARE / (double)job->n_shares,
                                                   (double)(job->n_shares * LARGE_BYTES)))) {
        size_t index = neediest(plan, size);
        plan->given_bytes[index] += size;
        whole.site = job->shares[index]->site;
        *portions = whole;
        return 1;
    }
    size_t count = 0;
    double sum = 0;
    for (uint64_t i = 0, start = 0; i < job->n_shares; i++) {
        double bytes = size * ((double)job->shares[i]->planned_bytes / (double)job->bytes);
        sum += bytes;
        uint64_t end = i + 1 < job->n_shares ? MIN((uint64_t)(sum + 0.5), whole.end) : whole.end;
        if (end > start && end < whole.end)
            end = next_line(whole.fd, end, MIN(whole.end, end + job->shares[i + 1]->planned_bytes / 2));
        if (end <= start)
            continue;
        plan->given_bytes[i] += bytes;
        portions[count] = whole;
        portions[count].site = job->shares[i]->site;
        portions[count].start = start;
        portions[count++].end = start = end;
    }
    return count;
}

static bool upload_portions(File *file, Portion *portions, size_t count, GError **error)
{
    for (size_t i = 0; i < count; i++) {
        portions[i].file = file;
        if (i && !file_cut(file, portions[i].start, portions[i].site, error))
            return false;
    }
    if (!file_truncate(file, portions[count - 1].end, error))
        return false;
    parallel_each(upload_portion, portions, count, sizeof(Portion), count);
    bool ok = true;
    for (size_t i = 0; i < count; i++) {
        ok = ok && (!portions[i].error || error_move(error, &portions[i].error));
        g_clear_error(&portions[i].error);
    }
    return ok;
}

File *upload_file(CopyItem *item, int fd, UploadPlan *plan, GError **error)
{
    uint64_t stored = MIN(item->attr.size, item->attr.blocks * BLOCK_BYTES);
    Portion portions[MAX_BETA] = {{.item = item, .plan = plan, .fd = fd, .end = item->attr.size}};
    size_t count = plan ? divide(plan, *portions, portions) : 1;
    NewInode inode = copy_inode(item, "");
    Answer made;
    inode.site = portions->site;
    g_autoptr(File) file = file_create(item->copy->client, &inode, stored, &made, error);
    if (!file)
        return NULL;
    item->attr.ino = made.attr.ino;
    bool streams = !item->attr.size || (count == 1 && stored == item->attr.size && !(plan && plan->single));
    return (streams ? upload_stream(item->copy, fd, file, error)
                    : upload_portions(file, portions, count, error))
               ? g_steal_pointer(&file)
               : NULL;
}

File *upload_entry(CopyItem *item, GError **error)
{
    const ArchiveEntry *entry = item->entry;
    NewInode inode = copy_inode(item, "");
    Answer made;
    g_autoptr(File) file = file_create(item->copy->client, &inode, entry->size, &made, error);
    if (!file)
        return NULL;
    item->attr.ino = made.attr.ino;
    Portion all = {.item = item,
                   .fd = entry->fd,
                   .file = file,
                   .base = entry->offset,
                   .start = entry->offset,
                   .end = entry->offset + entry->size};
    return upload_range(&all, error) && file_truncate(file, entry->size, error) ? g_steal_pointer(&file)
                                                                                : NULL;
}
