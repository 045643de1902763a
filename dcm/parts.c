#include "dcm/parts.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "dcm/copy_sender.h"
#include "dcm/durable.h"
#include "proto/manager.pb-c.h"

#include <fcntl.h>
#include <inttypes.h>

#define BUFFER_BYTES (256 * KIB)
#define STALL_US (20 * SECOND_US)
#define FIND_TIMEOUT_US (5 * SECOND_US)

struct SiteAccess {
    const Root *root;
    HttpClient *http;
    RpcChannel *manager;
    GMutex lock;
    GHashTable *addresses; /* by site, until one fails */
    GHashTable *learned;
};

/* A range of one object. */
typedef struct {
    const Atlas__Part *part;
    uint64_t offset, end;
    ByteSink take;
    void *context;
    GError *error;
} Reading;

SiteAccess *site_access_new(const Root *root, HttpClient *http, RpcChannel *manager)
{
    SiteAccess *site_access = g_new(SiteAccess, 1);
    *site_access = (SiteAccess){root, http, manager,
                                .addresses = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free),
                                .learned = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free)};
    return site_access;
}

const Root *site_access_root(const SiteAccess *site_access)
{
    return site_access->root;
}

void site_access_learn(SiteAccess *site_access, const char *site, const char *address)
{
    LOCK(site_access);
    g_hash_table_replace(site_access->learned, g_strdup(site), g_strdup(address));
    g_hash_table_replace(site_access->addresses, g_strdup(site), g_strdup(address));
}

/* Only the manager is believed about where a site is. */
static const char *find_address(SiteAccess *site_access, char *site, Arena *arena, GError **error)
{
    g_mutex_lock(&site_access->lock);
    const char *known = arena_text(arena, g_hash_table_lookup(site_access->addresses, site));
    g_mutex_unlock(&site_access->lock);
    if (known)
        return known;
    Atlas__NameRequest request = MESSAGE(name_request, .name = site);
    g_autoptr(GError) cause = NULL;
    const Atlas__SiteAddress *found =
        rpc_call(site_access->manager, "FindSite", &request, FIND_TIMEOUT_US, arena, &cause);
    LOCK(site_access);
    known = found                   ? found->http_address
            : rpc_unanswered(cause) ? arena_text(arena, g_hash_table_lookup(site_access->learned, site))
                                    : NULL;
    if (known)
        g_hash_table_replace(site_access->addresses, g_strdup(site), g_strdup(known));
    else
        error_move(error, &cause);
    return known;
}

static bool pass_on(Reading *reading, const void *data, size_t size, GError **error)
{
    reading->offset += size;
    return reading->take(data, size, reading->context, error);
}

static bool ends_early(const Atlas__Part *part, GError **error)
{
    return fail(error, EIO, "%s on site %s is shorter than the catalog says", bytes_text(part->path),
                part->site);
}

static bool read_here(const Root *root, Reading *reading, GError **error)
{
    g_auto(Fd) fd = root_open(root, bytes_text(reading->part->path), O_RDONLY, error);
    if (fd >= 0 && !durable_check(root, fd, bytes_text(reading->part->path), error))
        return fail_prefix(error, "%s on site %s", bytes_text(reading->part->path), reading->part->site);
    g_autofree char *buffer = g_malloc(MIN(BUFFER_BYTES, reading->end - reading->offset));
    while (fd >= 0 && reading->offset < reading->end) {
        ssize_t count =
            io_read_at(fd, buffer, MIN(BUFFER_BYTES, reading->end - reading->offset), reading->offset, error);
        if (count <= 0)
            return count == 0 && ends_early(reading->part, error);
        if (!pass_on(reading, buffer, (size_t)count, error))
            return false;
    }
    return fd >= 0;
}

static bool take_frame(const Frame *frame, const void *data, Reading *reading, GError **error)
{
    static char zeros[BUFFER_BYTES];
    if (frame->kind == FRAME_FAILED)
        return fail(error, EIO, "%s on site %s: %s", bytes_text(reading->part->path), reading->part->site,
                    g_strerror((int)frame->offset));
    if (frame->kind == FRAME_END && frame->offset < reading->end)
        return ends_early(reading->part, error);
    uint64_t start = frame->kind == FRAME_END ? reading->end : frame->offset;
    if (start < reading->offset || start + frame->length > reading->end)
        return fail(error, EPROTO, "site %s sent what was not asked for", reading->part->site);
    while (reading->offset < start)
        if (!pass_on(reading, zeros, MIN(sizeof(zeros), start - reading->offset), error))
            return false;
    return !frame->length || pass_on(reading, data, frame->length, error);
}

/* A failure ends only its own reading. */
static bool route_each(const Frame *frame, const void *data, void *readings, GError **error G_GNUC_UNUSED)
{
    Reading *reading = (Reading *)readings + frame->range;
    if (!reading->error)
        take_frame(frame, data, reading, &reading->error);
    return true;
}

static bool route_only(const Frame *frame, const void *data, void *reading, GError **error)
{
    return take_frame(frame, data, reading, error);
}

/* All are on one site. */
static bool read_elsewhere(SiteAccess *site_access, Reading *readings, size_t count,
                           bool (*route)(const Frame *, const void *, void *, GError **), GError **error)
{
    g_assert(count > 0);
    g_autoptr(Arena) arena = arena_new();
    Atlas__ExportRequest *request = MESSAGE_NEW(arena, export_request);
    for (const Reading *reading = readings; reading < readings + count; reading++) {
        Atlas__ExportRange *range = MESSAGE_NEW(arena, export_range);
        range->path = reading->part->path;
        range->start = reading->offset;
        range->end = reading->end;
        MESSAGE_APPEND(arena, request, ranges, range);
    }
    HttpCall call = {.site = readings->part->site,
                     .address = find_address(site_access, readings->part->site, arena, error),
                     .route = ROUTE_EXPORT,
                     .request = request,
                     .receive = copy_read,
                     .context = &(FrameReader){.range_count = count, .take = route, .context = readings},
                     .stall_us = STALL_US};
    if (!call.address)
        return false;
    g_autoptr(GError) cause = NULL;
    if (http_post(site_access->http, &call, &cause))
        return true;
    LOCK(site_access);
    /* Unless it is only that the reader has had enough. */
    if (!error_is(cause, EPIPE))
        g_hash_table_remove(site_access->addresses, call.site);
    return error_move(error, &cause);
}

static bool read_one_elsewhere(SiteAccess *site_access, Reading *reading, GError **error)
{
    return read_elsewhere(site_access, reading, 1, route_only, error) &&
           (reading->offset == reading->end || ends_early(reading->part, error));
}

static const Atlas__Part *part_at(const Parts *parts, uint64_t offset)
{
    for (size_t i = 0; i < parts->count; i++)
        if (parts->parts[i]->start <= offset && offset < parts->parts[i]->end)
            return parts->parts[i];
    return NULL;
}

static bool fill(const void *data, size_t size, void *context, GError **error G_GNUC_UNUSED)
{
    uint8_t **next = context;
    *next = mempcpy(*next, data, size);
    return true;
}

/* Takes out of `waiting` the first that are on one site, and reads them. `unreached` has sites to give up on.
 */
static void load_some(SiteAccess *site_access, GQueue *waiting, GHashTable *unreached)
{
    PartLoad *loads[MAX_EXPORT_RANGES];
    uint8_t *next[MAX_EXPORT_RANGES];
    Reading readings[MAX_EXPORT_RANGES];
    char *site = ((PartLoad *)g_queue_peek_head(waiting))->part->site;
    size_t count = 0;
    for (PartLoad *load = NULL; count < MAX_EXPORT_RANGES && (load = g_queue_peek_head(waiting)) &&
                                g_str_equal(load->part->site, site);
         count++) {
        const Atlas__Part *part = load->part;
        loads[count] = g_queue_pop_head(waiting);
        next[count] = load->data;
        readings[count] = (Reading){part, part->object_start,   part->object_start + part->end - part->start,
                                    fill, (void *)&next[count], NULL};
    }
    bool here = g_str_equal(site, site_access->root->site);
    GError *cause = g_hash_table_lookup(unreached, site);
    if (!here && !cause && !read_elsewhere(site_access, readings, count, route_each, &cause))
        g_hash_table_insert(unreached, site, cause);
    for (size_t i = 0; i < count; i++) {
        if (here)
            read_here(site_access->root, &readings[i], &readings[i].error);
        else if (!readings[i].error && readings[i].offset < readings[i].end)
            error_set(&readings[i].error, ENOTCONN, "%s", cause ? cause->message : "the answer ends early");
        loads[i]->error = readings[i].error;
    }
}

static int compare_sites(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    return strcmp(((const PartLoad *)a)->part->site, ((const PartLoad *)b)->part->site);
}

void parts_load_each(SiteAccess *site_access, PartLoad *loads, size_t count)
{
    g_autoptr(GHashTable) unreached =
        g_hash_table_new_full(g_str_hash, g_str_equal, NULL, (GDestroyNotify)g_error_free);
    GQueue waiting = G_QUEUE_INIT;
    for (size_t i = 0; i < count; i++)
        if (loads[i].part->end > loads[i].part->start)
            g_queue_push_tail(&waiting, &loads[i]);
    g_queue_sort(&waiting, compare_sites, NULL);
    while (waiting.length)
        load_some(site_access, &waiting, unreached);
}

uint64_t parts_end_at(const Parts *parts, uint64_t offset)
{
    const Atlas__Part *part = part_at(parts, offset);
    return part ? part->end : 0;
}

bool parts_read(const Parts *parts, uint64_t start, uint64_t end, ByteSink take, void *context,
                GError **error)
{
    const Root *root = parts->site_access->root;
    for (const Atlas__Part *part = NULL; start < end; start = part->end) {
        part = part_at(parts, start);
        if (!part)
            return fail(error, EAGAIN, "byte %" PRIu64 " is on no site that can be reached", start);
        uint64_t shift = part->object_start - part->start;
        Reading reading = {part, start + shift, MIN(end, part->end) + shift, take, context, NULL};
        if (g_str_equal(part->site, root->site) ? !read_here(root, &reading, error)
                                                : !read_one_elsewhere(parts->site_access, &reading, error))
            return false;
    }
    return true;
}

static bool append(const void *data, size_t size, void *bytes, GError **error G_GNUC_UNUSED)
{
    return g_string_append_len(bytes, data, (gssize)size);
}

bool parts_load(const Parts *parts, uint64_t start, uint64_t end, GString *bytes, GError **error)
{
    return parts_read(parts, start, end, append, bytes, error);
}
