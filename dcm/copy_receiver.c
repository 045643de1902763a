/* Copies objects from another site. Each object goes through these steps:
 *
 * 1. Open. A small object is created at its final path. A large one is written to a partial file, which is
 *    named for its checksum and locked, so that a later attempt can resume it.
 * 2. Fetch. Its ranges are requested over several connections. Each range is written from its start, so in
 *    a resumed file whatever a range lacks begins at its first hole. If the object has a basis, such as a
 *    stale replica, each request gives the hashes of its blocks, and those that are the same are taken from
 * it. The basis is only read.
 * 3. Sync, together with the other objects of the request.
 * 4. Verify. It is dropped from the page cache, read from the disk, and compared with its checksum. A
 *    file that fails, and was resumed or had a basis, is fetched once more in full.
 * 5. Rename, if it is a partial file, and sync the new name together with the others.
 *
 * An object's first error ends its steps, and its file is removed. Only a partial file whose transfer was
 * cut off is kept.
 *
 * One thread runs these steps while the calling thread reports progress. `Receiver.lock` guards what the
 * two share, and each object's error during step 2. */
#include "dcm/copy_receiver.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/text.h"
#include "dcm/block_hashes.h"
#include "dcm/copy_compression.h"
#include "dcm/durable.h"
#include "dcm/labels.h"
#include "dcm/seal.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#define STALL_US (30 * SECOND_US)
#define PROGRESS_US (200 * MILLISECOND_US)
#define HANDOVER_US (3 * SECOND_US)
#define HANDOVER_POLL_US (20 * MILLISECOND_US)
#define RESUMABLE_BYTES MIB
#define REQUEST_BYTES (8 * MIB)
/* The last block before a hole may have been written only in part. */
#define OVERLAP_BYTES MAX_BLOCK_BYTES
#define KEEP_PARTIAL_NS DAY_NS

enum {
    STREAMS = 4,
    MAX_RANGES_PER_OBJECT = 4096
};

typedef struct {
    const Atlas__CopyItem *item;
    char *partial; /* its path until it is whole, if it can be resumed */
    int fd;
    int basis; /* or -1 */
    bool resumed;
    bool renamed;   /* and the new name is not synced yet */
    Hasher *hasher; /* has read back what has arrived of it, or some of that */
    GError *error;  /* under the lock while fetching */
} Incoming;

typedef struct {
    const Root *root;
    HttpClient *http;
    const Atlas__CopyRequest *request;
    Arena *arena;
    Incoming *incoming;
    Atlas__CopyProgress *last;
    int64_t started_us;
    Throttle throttle;
    GMutex lock;
    GCond finished;
    uint64_t unreported_bytes;
    bool cancelled, done;
    GArray *fetches;
    unsigned read_back; /* how many of them have been */
    bool reading_back;
} Receiver;

/* One request to the source. */
typedef struct {
    Receiver *receiver;
    Atlas__ExportRequest *request;
    Incoming **targets; /* for each range; NULL once it has ended */
    Incoming *first;
    uint64_t bytes;
    uint64_t carried_bytes; /* that have come over the link */
    bool done;
} Fetch;

static const char *path_of(const Incoming *incoming)
{
    return incoming->partial ? incoming->partial : bytes_text(incoming->item->to->path);
}

static void set_failure(Receiver *receiver, Incoming *incoming, const GError *error)
{
    LOCK(receiver);
    if (!incoming->error)
        incoming->error = g_error_copy(error);
}

/* An attempt whose caller has just gone takes a moment to notice. */
static bool lock_partial(const Receiver *receiver, int fd)
{
    while (flock(fd, LOCK_EX | LOCK_NB) != 0) {
        if (errno != EWOULDBLOCK || lseek(fd, 0, SEEK_END) <= 0 ||
            clock_now_us() - receiver->started_us > HANDOVER_US)
            return false;
        g_usleep(HANDOVER_POLL_US);
    }
    return true;
}

/* Another copy of the same bytes may be using it, or have just given it its name. */
static bool claim_partial(const Receiver *receiver, Incoming *incoming)
{
    g_autofree char *name = text_hex(incoming->item->checksum.data, incoming->item->checksum.len);
    g_autofree char *path = g_build_filename(PARTIAL_DIRECTORY, name, NULL);
    g_auto(Fd) fd = root_open(receiver->root, path, O_RDWR | O_CREAT, NULL);
    g_auto(Fd) named =
        fd >= 0 && lock_partial(receiver, fd) ? root_open(receiver->root, path, O_RDONLY, NULL) : -1;
    struct stat locked;
    struct stat found;
    if (named < 0 || fstat(fd, &locked) != 0 || fstat(named, &found) != 0 || locked.st_ino != found.st_ino)
        return false;
    incoming->resumed = locked.st_size > 0;
    incoming->partial = arena_text(receiver->arena, path);
    incoming->fd = g_steal_fd(&fd);
    return true;
}

static void open_incoming(const Receiver *receiver, Incoming *incoming)
{
    /* A basis only saves bytes, so one that cannot be opened is no failure. */
    const Atlas__CopyItem *item = incoming->item;
    incoming->basis = item->basis_path.len && item->to->size >= MIN_BLOCK_BYTES
                          ? root_open(receiver->root, bytes_text(item->basis_path), O_RDONLY, NULL)
                          : -1;
    if (item->to->size < RESUMABLE_BYTES || !claim_partial(receiver, incoming))
        incoming->fd =
            root_open(receiver->root, path_of(incoming), O_RDWR | O_CREAT | O_EXCL, &incoming->error);
    if (incoming->fd >= 0)
        (void)fault_pass("copy.opened", &incoming->error);
}

static void add_range(Receiver *receiver, GArray *fetches, Incoming *incoming, uint64_t start, uint64_t end)
{
    g_assert(start <= end && end <= incoming->item->to->size);
    Fetch *fetch = fetches->len ? &g_array_index(fetches, Fetch, fetches->len - 1) : NULL;
    if (!fetch || fetch->bytes + end - start > REQUEST_BYTES ||
        fetch->request->n_ranges == MAX_EXPORT_RANGES) {
        g_array_append_vals(fetches,
                            &(Fetch){.receiver = receiver,
                                     .first = incoming,
                                     .request = MESSAGE_NEW(receiver->arena, export_request)},
                            1);
        fetch = &g_array_index(fetches, Fetch, fetches->len - 1);
    }
    Atlas__ExportRange *range = MESSAGE_NEW(receiver->arena, export_range);
    range->path = incoming->item->from_path;
    range->start = incoming->item->from_offset + start;
    range->end = incoming->item->from_offset + end;
    size_t count = fetch->request->n_ranges;
    ARENA_APPEND(receiver->arena, fetch->targets, count, incoming);
    MESSAGE_APPEND(receiver->arena, fetch->request, ranges, range);
    fetch->bytes += end - start;
}

/* Each range is written from its start, so what it lacks begins at its first hole. */
static void plan_ranges(Receiver *receiver, GArray *fetches, Incoming *incoming)
{
    uint64_t size = incoming->item->to->size;
    uint64_t step =
        MAX(REQUEST_BYTES, size / MAX_RANGES_PER_OBJECT / CHECKSUM_BLOCK_BYTES * CHECKSUM_BLOCK_BYTES);
    for (uint64_t start = 0; start < size || !start; start += step) {
        uint64_t end = MIN(start + step, size);
        off_t hole = incoming->resumed ? lseek(incoming->fd, (off_t)start, SEEK_HOLE) : -1;
        uint64_t kept = MIN((uint64_t)MAX(hole, 0), end);
        uint64_t from = kept > start + OVERLAP_BYTES ? (kept / OVERLAP_BYTES - 1) * OVERLAP_BYTES : start;
        add_range(receiver, fetches, incoming, from, end);
        LOCK(receiver);
        receiver->unreported_bytes += from - start;
    }
}

/* What the basis cannot give is left out, for the checksum to notice. */
static bool take_from_basis(const Incoming *incoming, uint64_t start, uint64_t length, GError **error)
{
    g_autofree void *buffer = g_malloc(MIN(length, STRETCH_FROM_NETWORK));
    for (uint64_t offset = start; offset < start + length; offset += STRETCH_FROM_NETWORK) {
        ssize_t count = io_read_at(incoming->basis, buffer,
                                   MIN(start + length - offset, STRETCH_FROM_NETWORK), offset, NULL);
        if (count > 0 &&
            !object_write(incoming->fd, buffer, (size_t)count, offset, STRETCH_FROM_NETWORK, error))
            return false;
    }
    return true;
}

static bool store_frame(const Incoming *incoming, const Frame *frame, const void *data, GError **error)
{
    uint64_t offset = frame->offset - incoming->item->from_offset;
    if (frame->kind == FRAME_SAME)
        return fault_pass("copy.reuse", error) && take_from_basis(incoming, offset, frame->length, error);
    return fault_pass("copy.write", error) &&
           object_write(incoming->fd, data, frame->length, offset, STRETCH_FROM_NETWORK, error);
}

static bool take_frame(const Frame *frame, const void *data, void *context, GError **error)
{
    Fetch *fetch = context;
    Receiver *receiver = fetch->receiver;
    Incoming *incoming = fetch->targets[frame->range];
    const Atlas__ExportRange *range = fetch->request->ranges[frame->range];
    if (!incoming || (frame->kind == FRAME_SAME && !range->n_hashes) ||
        (frame->length && (frame->offset < range->start || frame->offset + frame->length > range->end)))
        return fail(error, EPROTO, "site %s sent what was not asked for", receiver->request->from_site);
    const Atlas__CopyItem *item = incoming->item;
    g_autoptr(GError) cause = NULL;
    if (frame->length)
        store_frame(incoming, frame, data, &cause);
    else
        fetch->targets[frame->range] = NULL;
    if (frame->kind == FRAME_FAILED ||
        (frame->kind == FRAME_END && frame->offset != MAX(item->from_size, item->to->size)))
        error_set(&cause, EBADMSG, "%s on site %s: %s", bytes_text(range->path), receiver->request->from_site,
                  frame->kind == FRAME_END ? "it has the wrong size" : g_strerror((int)frame->offset));
    if (cause)
        set_failure(receiver, incoming, cause);
    if (frame->kind == FRAME_DATA) {
        fetch->carried_bytes += frame->length;
        throttle_pass(&receiver->throttle, frame->length);
    }
    LOCK(receiver);
    receiver->unreported_bytes += frame->length;
    if (receiver->cancelled)
        return fail_code(error, ECANCELED);
    return !cause || !frame->length || error_move(error, &cause);
}

static bool is_worth_fetching(const Fetch *fetch)
{
    LOCK(fetch->receiver);
    for (size_t i = 0; i < fetch->request->n_ranges; i++)
        if (!fetch->targets[i]->error)
            return true;
    return false;
}

/* Returns whether any range has them. */
static bool add_hashes(Fetch *fetch)
{
    bool any = false;
    for (size_t i = 0; i < fetch->request->n_ranges; i++) {
        const Incoming *incoming = fetch->targets[i];
        Atlas__ExportRange *range = fetch->request->ranges[i];
        if (incoming->basis < 0)
            continue;
        range->block_bytes = block_hashes_block_bytes(incoming->item->to->size);
        block_hashes_compute(range, incoming->basis, range->start - incoming->item->from_offset);
        any |= range->n_hashes > 0;
    }
    return any;
}

/* A copy that has been called off gives up its partial file at once, so that the next attempt can have it. */
static bool keep_waiting(void *context, int64_t stalled_us)
{
    Receiver *receiver = context;
    LOCK(receiver);
    return !receiver->cancelled && stalled_us < STALL_US;
}

static void fetch_ranges(Fetch *fetch)
{
    const Atlas__CopyRequest *request = fetch->receiver->request;
    if (!is_worth_fetching(fetch))
        return;
    FrameReader reader = {fetch->request->n_ranges, take_frame, fetch, .expects_same = add_hashes(fetch)};
    g_autoptr(CopyDecompressor) decompressor = copy_decompressor_new(&reader);
    fetch->request->compress = copy_compression_pays(request->from_site);
    HttpCall call = {.site = request->from_site,
                     .address = request->from_address,
                     .route = ROUTE_EXPORT,
                     .request = fetch->request,
                     .receive = copy_decompress,
                     .context = decompressor,
                     .stall_us = PROGRESS_US,
                     .keep_waiting = keep_waiting,
                     .waiting_context = fetch->receiver,
                     .timing = HTTP_TRANSFER};
    g_autoptr(GError) error = NULL;
    int64_t started_us = clock_now_us();
    if (http_post(fetch->receiver->http, &call, &error)) {
        copy_note_speed(request->from_site, fetch->carried_bytes, clock_now_us() - started_us);
        error_set(&error, ENOTCONN, "site %s sent only part of the object", request->from_site);
    }
    for (size_t i = 0; i < reader.range_count; i++)
        g_clear_pointer(&fetch->request->ranges[i]->hashes, g_free);
    for (size_t i = 0; i < reader.range_count; i++)
        if (fetch->targets[i])
            set_failure(fetch->receiver, fetch->targets[i], error);
}

/* Reads it from the disk as far as `end`. */
static bool read_back(Incoming *incoming, uint64_t end, bool synced, GError **error)
{
    if (!synced && fdatasync(incoming->fd) != 0)
        return fail_errno(error, "sync %s", path_of(incoming));
    posix_fadvise(incoming->fd, 0, (off_t)end, POSIX_FADV_DONTNEED);
    return hasher_read(incoming->hasher, end, NULL, error);
}

/* The last of the next fetches that are done and are of one object, or NULL. */
static const Fetch *next_to_read_back(Receiver *receiver)
{
    assert_locked(&receiver->lock);
    g_assert(receiver->reading_back);
    const Fetch *last = NULL;
    for (; receiver->read_back < receiver->fetches->len; receiver->read_back++) {
        const Fetch *fetch = &g_array_index(receiver->fetches, Fetch, receiver->read_back);
        if (!fetch->done || (last && fetch->first != last->first))
            break;
        last = fetch;
    }
    return last;
}

/* A large object is read back while the rest of it arrives, which leaves little to do when the link falls
 * idle. */
static void run_fetch(void *item)
{
    Fetch *fetch = item;
    Receiver *receiver = fetch->receiver;
    fetch_ranges(fetch);
    LOCK(receiver);
    fetch->done = true;
    if (receiver->reading_back)
        return;
    receiver->reading_back = true;
    for (const Fetch *last = NULL; (last = next_to_read_back(receiver));) {
        Incoming *incoming = last->first;
        uint64_t end = last->request->ranges[0]->end - incoming->item->from_offset;
        g_autoptr(GError) error = NULL;
        if (incoming->error || end == incoming->item->to->size)
            continue;
        g_mutex_unlock(&receiver->lock);
        if (!read_back(incoming, end, false, &error))
            set_failure(receiver, incoming, error);
        g_mutex_lock(&receiver->lock);
    }
    receiver->reading_back = false;
}

/* Fetches them and syncs them. */
static void fetch_all(Receiver *receiver, Incoming *first, size_t count)
{
    g_autoptr(GArray) fetches = receiver->fetches = g_array_new(FALSE, FALSE, sizeof(Fetch));
    receiver->read_back = 0;
    for (Incoming *incoming = first; incoming < first + count; incoming++) {
        g_clear_pointer(&incoming->hasher, hasher_free);
        incoming->hasher = hasher_new(incoming->fd, 0);
        if (!incoming->error && ftruncate(incoming->fd, (off_t)incoming->item->to->size) != 0)
            error_set_errno(&incoming->error, "size the copy");
        if (!incoming->error)
            plan_ranges(receiver, fetches, incoming);
    }
    parallel_each(run_fetch, fetches->data, fetches->len, sizeof(Fetch), STREAMS);
    g_autoptr(GArray) copies = g_array_new(FALSE, FALSE, sizeof(Syncing));
    for (Incoming *incoming = first; incoming < first + count; incoming++)
        if (!incoming->error && fault_pass("copy.received", &incoming->error))
            g_array_append_vals(copies, &(Syncing){path_of(incoming), incoming->fd, &incoming->error}, 1);
    durable_sync_all(receiver->root, copies);
}

static bool verify(Receiver *receiver, Incoming *incoming, Atlas__Sealed *sealed)
{
    GError **error = &incoming->error;
    if (*error || !fault_pass("copy.synced", error) ||
        !read_back(incoming, incoming->item->to->size, true, error) ||
        !seal_describe(incoming->fd, ATLAS__SEAL_REQUEST__MODE__STAT, NULL, sealed, receiver->arena, error))
        return false;
    sealed->checksum = bytes_copy(receiver->arena, hasher_finish(incoming->hasher).bytes, CHECKSUM_BYTES);
    return bytes_equal(sealed->checksum, incoming->item->checksum) ||
           fail(error, EBADMSG, "the copy of %s on site %s does not match its checksum: it may be damaged",
                bytes_text(incoming->item->from_path), receiver->request->from_site);
}

static void finish(Receiver *receiver, Incoming *incoming, Atlas__Sealed *sealed)
{
    if (!verify(receiver, incoming, sealed) && (incoming->resumed || incoming->basis >= 0) &&
        error_is(incoming->error, EBADMSG) && ftruncate(incoming->fd, 0) == 0) {
        /* What the earlier attempt wrote was never synced, and a basis may have changed since it was hashed.
         */
        g_clear_error(&incoming->error);
        incoming->resumed = false;
        fd_clear(&incoming->basis);
        fetch_all(receiver, incoming, 1);
        verify(receiver, incoming, sealed);
    }
    if (incoming->error || !fault_pass("copy.verified", &incoming->error) || !incoming->partial ||
        !root_rename(receiver->root, incoming->partial, bytes_text(incoming->item->to->path),
                     &incoming->error))
        return;
    incoming->partial = NULL;
    incoming->renamed = true;
    /* Nobody can claim it now, and syncing an object takes the same lock. */
    if (flock(incoming->fd, LOCK_UN) != 0)
        error_set_errno(&incoming->error, "unlock %s", path_of(incoming));
}

static void sync_new_names(const Receiver *receiver)
{
    g_autoptr(GArray) copies = g_array_new(FALSE, FALSE, sizeof(Syncing));
    for (Incoming *incoming = receiver->incoming; incoming < receiver->incoming + receiver->request->n_items;
         incoming++)
        if (incoming->renamed && fault_pass("copy.renamed", &incoming->error))
            g_array_append_vals(copies, &(Syncing){path_of(incoming), incoming->fd, &incoming->error}, 1);
    durable_sync_all(receiver->root, copies);
}

static void abandon(const Receiver *receiver, Incoming *incoming)
{
    g_assert(incoming->error);
    bool cut_off = rpc_unanswered(incoming->error) || error_is(incoming->error, ECANCELED);
    if (incoming->fd >= 0 && !(incoming->partial && cut_off))
        root_remove(receiver->root, path_of(incoming), NULL);
}

static void *run_receiver(void *context)
{
    Receiver *receiver = context;
    size_t count = receiver->request->n_items;
    for (size_t i = 0; i < count; i++) {
        receiver->incoming[i].item = receiver->request->items[i];
        open_incoming(receiver, &receiver->incoming[i]);
    }
    fetch_all(receiver, receiver->incoming, count);
    for (size_t i = 0; i < count; i++) {
        MESSAGE_APPEND(receiver->arena, receiver->last, outcomes, MESSAGE_NEW(receiver->arena, sealed));
        finish(receiver, &receiver->incoming[i], receiver->last->outcomes[i]);
    }
    sync_new_names(receiver);
    g_autoptr(GByteArray) labels = g_byte_array_new();
    for (size_t i = 0; i < count; i++) {
        Incoming *incoming = &receiver->incoming[i];
        Atlas__Sealed *sealed = receiver->last->outcomes[i];
        if (incoming->error) {
            seal_set_failure(sealed, incoming->error, receiver->arena);
            abandon(receiver, incoming);
        } else {
            labels_add(labels, incoming->item->to->label, sealed);
        }
        /* The caller knows it. */
        sealed->checksum.len = 0;
        fd_clear(&incoming->fd);
        fd_clear(&incoming->basis);
        hasher_free(incoming->hasher);
        g_clear_error(&incoming->error);
    }
    labels_save(receiver->root, labels);
    LOCK(receiver);
    receiver->done = true;
    g_cond_signal(&receiver->finished);
    return NULL;
}

static bool check_request(const Atlas__CopyRequest *request, GError **error)
{
    for (size_t i = 0; i < request->n_items; i++)
        if (!request->items[i]->to || request->items[i]->checksum.len != CHECKSUM_BYTES ||
            !path_is_reserved(bytes_text(request->items[i]->to->path)))
            return fail(error, EINVAL, "a copy needs the path of an object and a checksum");
    return request->n_items <= MAX_EXPORT_RANGES ||
           fail(error, EMSGSIZE, "one call may copy at most %d objects", MAX_EXPORT_RANGES);
}

/* Returns whether the work is done, having waited a while for that. */
static bool await_progress(Receiver *receiver, bool cancel, uint64_t *bytes)
{
    LOCK(receiver);
    receiver->cancelled = cancel;
    if (!receiver->done)
        g_cond_wait_until(&receiver->finished, &receiver->lock, clock_now_us() + PROGRESS_US);
    *bytes = receiver->unreported_bytes;
    receiver->unreported_bytes = 0;
    return receiver->done;
}

bool copy_receive(const Root *root, HttpClient *http, const Atlas__CopyRequest *request, MessageSink take,
                  void *context, GError **error)
{
    if (!check_request(request, error))
        return false;
    g_autoptr(Arena) arena = arena_new();
    Receiver receiver = {.root = root,
                         .http = http,
                         .request = request,
                         .arena = arena,
                         .incoming = arena_alloc(arena, request->n_items * sizeof(Incoming)),
                         .last = MESSAGE_NEW(arena, copy_progress),
                         .started_us = clock_now_us(),
                         .throttle.rate = request->rate};
    GThread *worker = g_thread_new("import", run_receiver, &receiver);
    Atlas__CopyProgress progress = ATLAS__COPY_PROGRESS__INIT;
    bool delivered = true;
    while (!await_progress(&receiver, !delivered, &progress.bytes))
        delivered = delivered && take(&progress, context, error);
    g_thread_join(worker);
    receiver.last->bytes = progress.bytes;
    return delivered && take(receiver.last, context, error);
}

void copy_expire(const Root *root)
{
    root_prune(root, PARTIAL_DIRECTORY, "", KEEP_PARTIAL_NS);
}
