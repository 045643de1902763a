#include "site/scenes.h"

#include "base/error.h"
#include "base/fault.h"
#include "dcm/bricks.h"
#include "dcm/checksum.h"
#include "geo/calendar.h"
#include "geo/geohash.h"
#include "geo/raster/canvas.h"
#include "geo/raster/sidecars.h"
#include "proto/segment.h"
#include "site/helper.h"
#include "site/raster/reader.h"
#include "site/source.h"
#include "site/survey.h"

#include <fcntl.h>
#include <unistd.h>

#define KIND "a raster"
/* A run is named by the cell of its centre. */
#define CELL_LENGTH 4

typedef struct {
    const Root *root;
    const char *directory;
    Arena *arena;
    Atlas__Organized *outcome;
    Bricking *bricking;
    RunDraft *drafts;
    const GeoBox *boxes;
    uint32_t open_run;
    int fd;
} Storing;

static void storing_clear(Storing *storing)
{
    bricking_free(storing->bricking);
    fd_clear(&storing->fd);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Storing, storing_clear)

bool scenes_want(const Atlas__TableSource *source)
{
    return source && source->hints && *source->hints->access;
}

static bool start(Helper *helper, SiteAccess *site_access, const Atlas__TableSource *source,
                  Atlas__RasterOrders *orders, int scratch, Arena *arena, GError **error)
{
    orders->name = source->name;
    orders->size = source->size;
    orders->hints = source->hints;
    for (size_t i = 0; i < MIN(source->n_sidecars, SIDECAR_MAX_COUNT); i++) {
        g_autoptr(GString) bytes = g_string_new(NULL);
        if (!source_load(site_access, source->sidecars[i], SIDECAR_MAX_BYTES, bytes, error))
            return fail_prefix(error, "%s", bytes_text(source->sidecars[i]->name));
        Atlas__Parcel *parcel = MESSAGE_NEW(arena, parcel);
        parcel->path = source->sidecars[i]->name;
        parcel->data = bytes_copy(arena, bytes->str, bytes->len);
        MESSAGE_APPEND(arena, orders, sidecars, parcel);
    }
    g_auto(Fd) fd = source_open(site_access, source, error);
    return fd >= 0 &&
           helper_start(helper, (const char *[]){"atlas-organize-raster", NULL}, orders, fd, scratch, error);
}

static bool is_malformed(GError **error)
{
    return fail(error, EIO, "atlas-organize-raster printed something malformed");
}

static char *run_path(const Storing *storing, uint32_t run)
{
    return g_strdup_printf("%s/%u", storing->directory, run);
}

/* It comes again at the end, with its statistics. */
static bool take_scene(Storing *storing, const PlaneHead *head, const void *json, GError **error)
{
    g_autoptr(Scene) scene = scene_load(json, head->size, error);
    if (!scene || (scene->canvas_start && !is_malformed(error)))
        return false;
    storing->outcome->table = bytes_copy(storing->arena, json, head->size);
    if (storing->bricking)
        return true;
    if (!(storing->bricking = bricking_new(scene, error)))
        return false;
    storing->drafts = arena_alloc(storing->arena, storing->bricking->run_count * sizeof(RunDraft));
    for (uint32_t run = 0; run < storing->bricking->run_count; run++)
        storing->drafts[run] = run_draft(storing->bricking, run);
    return true;
}

/* NFS reports a failed write here, and not again. */
static bool close_run(Storing *storing, GError **error)
{
    return storing->fd < 0 || close(g_steal_fd(&storing->fd)) == 0 || fail_errno(error, "write bricks");
}

static bool take_plane(Storing *storing, const PlaneHead *head, const void *packed, GError **error)
{
    uint32_t run = bricking_run_of(storing->bricking, head->plane);
    RunDraft *draft = &storing->drafts[run];
    if (draft->written == draft->count)
        return is_malformed(error);
    if (storing->fd < 0 || run != storing->open_run) {
        g_autofree char *path = run_path(storing, run);
        if (!close_run(storing, error))
            return false;
        storing->open_run = run;
        storing->fd =
            root_open(storing->root, path, O_WRONLY | (draft->written ? 0 : O_CREAT | O_EXCL), error);
    }
    if (storing->fd < 0 || !fault_pass("bricks.write", error) ||
        !run_add(draft, storing->fd, head, packed, error))
        return false;
    if (draft->written == draft->count)
        sync_file_range(storing->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    return true;
}

static bool take(const PlaneHead *head, const void *packed, void *context, GError **error)
{
    Storing *storing = context;
    const Bricking *bricking = storing->directory ? storing->bricking : NULL;
    if (head->plane == READER_SCENE)
        return take_scene(storing, head, packed, error);
    if (bricking && head->plane == READER_BOXES && head->size == bricking->run_count * sizeof(GeoBox))
        return (storing->boxes = arena_copy(storing->arena, packed, head->size));
    return bricking && head->plane < bricking_plane_count(bricking) ? take_plane(storing, head, packed, error)
                                                                    : is_malformed(error);
}

static bool list_run(Storing *storing, uint32_t run, GError **error)
{
    Arena *arena = storing->arena;
    const RunDraft *draft = &storing->drafts[run];
    if (!storing->boxes || draft->written != draft->count)
        return is_malformed(error);
    const char *path = arena_take(arena, run_path(storing, run));
    g_auto(Fd) fd = root_open(storing->root, path, O_RDONLY, error);
    Checksum checksum;
    if (fd < 0 || !object_checksum(fd, NULL, &checksum, error))
        return false;
    GeoBox box = storing->boxes[run];
    char cell[GEOHASH_MAX_LENGTH + 1] = "";
    if (!geo_box_is_empty(box) && geo_box_encloses((GeoBox){-180, -90, 180, 90}, box) && box.west <= box.east)
        geohash_format(geohash_key((box.south + box.north) / 2, (box.west + box.east) / 2), CELL_LENGTH,
                       cell);
    Segment segment = {
        .ordinal = run, .box = *cell ? box : GEO_BOX_EMPTY, .time_min = INT64_MAX, .time_max = TIME_NONE};
    Atlas__Chunk *chunk = MESSAGE_NEW(arena, chunk);
    chunk->object = MESSAGE_NEW(arena, stored_object);
    chunk->object->path = bytes_of(path);
    chunk->object->size = draft->size;
    chunk->checksum = bytes_copy(arena, checksum.bytes, CHECKSUM_BYTES);
    chunk->geohash = arena_text(arena, cell);
    chunk->segment = run;
    chunk->box = box_to_wire(segment.box, arena);
    MESSAGE_APPEND(arena, storing->outcome, chunks, chunk);
    MESSAGE_APPEND(arena, storing->outcome, segments, segment_to_wire(&segment, arena));
    return true;
}

static bool run_helper(SiteAccess *site_access, const Atlas__TableSource *source, int scratch,
                       Storing *storing, GError **error)
{
    g_auto(Helper) helper = HELPER_INIT;
    g_auto(PlaneStream) stream = {take, .context = storing};
    Atlas__RasterOrders orders =
        MESSAGE(raster_orders, .task = storing->directory ? ATLAS__RASTER_ORDERS__TASK__CUT_ALL
                                                          : ATLAS__RASTER_ORDERS__TASK__DESCRIBE);
    if (!start(&helper, site_access, source, &orders, scratch, storing->arena, error))
        return false;
    g_autofree char *buffer = g_malloc(MIB);
    for (ssize_t count = MIB; count == MIB;)
        if ((count = io_read(helper.output, buffer, MIB, error)) < 0 ||
            !plane_stream_take(buffer, (size_t)count, &stream, error))
            return false;
    return helper_finish(&helper, KIND, error) && (storing->bricking || is_malformed(error));
}

/* The overviews wait in a file beside the runs, since the temporary directory may be small. */
static bool cut(SiteAccess *site_access, const Atlas__TableSource *source, Storing *storing, GError **error)
{
    g_autofree char *path = run_path(storing, INT32_MAX);
    g_auto(Fd) scratch = root_open(storing->root, path, O_RDWR | O_CREAT | O_EXCL, error);
    if (scratch < 0 || !run_helper(site_access, source, scratch, storing, error) ||
        !close_run(storing, error))
        return false;
    fd_clear(&scratch);
    for (uint32_t run = 0; run < storing->bricking->run_count; run++)
        if (!list_run(storing, run, error))
            return false;
    return root_remove(storing->root, path, error) &&
           survey_sync_chunks(storing->root, storing->outcome, error);
}

/* A canvas is its own bricks, and says what it is. */
static bool look_for_canvas(SiteAccess *site_access, const Atlas__TableSource *source, Storing *storing,
                            GError **error)
{
    g_autoptr(GString) head = g_string_new(NULL);
    if (!source_load(site_access, source, CANVAS_HEADER_BYTES, head, error))
        return false;
    size_t size = canvas_head_bytes(span_of_string(head));
    if (size && !source_load(site_access, source, size, g_string_truncate(head, 0), error))
        return false;
    g_autoptr(GError) cause = NULL;
    g_autoptr(Scene) scene = canvas_read(span_of_string(head), source->size, &cause);
    g_autoptr(GBytes) saved = scene ? scene_save(scene) : NULL;
    if (saved)
        storing->outcome->table =
            bytes_copy(storing->arena, g_bytes_get_data(saved, NULL), g_bytes_get_size(saved));
    return !cause || fail(error, EINVAL, "%s", cause->message);
}

static bool inspect(SiteAccess *site_access, const Atlas__TableSource *source, Storing *storing,
                    GError **error)
{
    if (sidecars_include(bytes_text(source->name)))
        return fail(error, ENODATA, "by its name, it only accompanies a raster");
    return look_for_canvas(site_access, source, storing, error) &&
           (storing->outcome->table.len ||
            (storing->directory ? cut(site_access, source, storing, error)
                                : run_helper(site_access, source, -1, storing, error)));
}

Atlas__Organized *scenes_survey(SiteAccess *site_access, const Atlas__TableSource *source,
                                const char *directory, Arena *arena, GError **error)
{
    g_auto(Storing)
        storing = {site_access_root(site_access), directory, arena, MESSAGE_NEW(arena, organized), .fd = -1};
    g_autoptr(GError) cause = NULL;
    return inspect(site_access, source, &storing, &cause) ||
                   survey_record_file_error(storing.outcome, &cause, arena, error)
               ? storing.outcome
               : NULL;
}

/* A failure of the helper ends the reply with a PLANE_ERROR. */
typedef struct {
    Helper helper;
    GString *last;
    size_t sent;
} Cutting;

static void free_cutting(void *state)
{
    g_autofree Cutting *cutting = state;
    helper_clear(&cutting->helper);
    g_string_free(cutting->last, TRUE);
}

static ssize_t produce_planes(void *state, char *buffer, size_t size)
{
    Cutting *cutting = state;
    g_autoptr(GError) error = NULL;
    ssize_t count = cutting->helper.pid ? io_read(cutting->helper.output, buffer, size, NULL) : 0;
    if (count)
        return count;
    if (cutting->helper.pid && !helper_finish(&cutting->helper, KIND, &error)) {
        PlaneHead head = {PLANE_ERROR, (uint32_t)strlen(error->message), (uint32_t)error_code(error)};
        g_string_append(g_string_append_len(cutting->last, (const char *)&head, sizeof(head)),
                        error->message);
    }
    size = MIN(size, cutting->last->len - cutting->sent);
    memcpy(buffer, cutting->last->str + cutting->sent, size);
    cutting->sent += size;
    return (ssize_t)size;
}

bool route_cut(SiteAccess *site_access, HttpExchange *exchange, GError **error)
{
    const Atlas__CutRequest *request = exchange->request;
    if (!scenes_want(request->source))
        return fail(error, EBADMSG, "the request names no raster");
    Atlas__RasterOrders orders = MESSAGE(raster_orders, .task = ATLAS__RASTER_ORDERS__TASK__CUT_SOME,
                                         .planes = request->planes, .n_planes = request->n_planes);
    Cutting *cutting = g_new(Cutting, 1);
    *cutting = (Cutting){HELPER_INIT, g_string_new(NULL), 0};
    if (!start(&cutting->helper, site_access, request->source, &orders, -1, exchange->arena, error)) {
        free_cutting(cutting);
        return false;
    }
    exchange->produce = produce_planes;
    exchange->produce_state = cutting;
    exchange->produce_free = free_cutting;
    return true;
}
