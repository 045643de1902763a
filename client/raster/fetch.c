#include "client/raster/fetch.h"

#include "base/error.h"
#include "base/parallel.h"
#include "client/objects/site_table.h"
#include "client/raster/canvas_io.h"
#include "client/raster/plans.h"
#include "dcm/bricks.h"
#include "geo/order.h"
#include "placement/policy.h"

#include <fcntl.h>

enum {
    SITES_AT_ONCE = 16,
    /* A call to a site is split, so that a connection that is new or has been idle is not all that it has. */
    CALLS_PER_SITE = 2,
    MIN_PLANES_PER_CALL = 24
};

/* One plane, for one band of the swath. A band that is picked twice has two, which are neighbours. */
typedef struct {
    uint32_t layer, plane, run;
    uint32_t band;
    const Atlas__ChunkPlace *place; /* where it is being asked for */
    bool done;
} Need;

typedef struct {
    Client *client;
    const Stack *stack;
    const Selection *selection;
    Cutout cutout;
    Delivery delivery;
    GArray *needs;
    uint32_t bands;
    int *missing; /* atomic: for each band, its needs; NULL if no band is final before the end */
} Fetch;

/* One request. */
typedef struct {
    const Fetch *fetch;
    uint32_t site;
    GPtrArray *needs; /* the first for each plane, in the order that the planes come */
    size_t next;
    PlaneCodec *codec;
    Root root;
    GError *error;
} Call;

static int compare_needs(const void *a, const void *b)
{
    const Need *first = a, *second = b;
    return first->layer != second->layer ? (first->layer < second->layer ? -1 : 1)
                                         : (first->plane > second->plane) - (first->plane < second->plane);
}

static GArray *list_needs(const Stack *stack, const Selection *selection, const Cutout *cutout, Swath swath)
{
    GArray *needs = g_array_new(FALSE, FALSE, sizeof(Need));
    g_autoptr(GArray) bricks = g_array_new(FALSE, FALSE, sizeof(Brick));
    for (uint32_t band = 0; band < swath.bands; band++) {
        const Pick *pick = &selection->picks[swath.band + band];
        const Bricking *bricking = stack->files[pick->layer].bricking;
        if (!band || pick->layer != pick[-1].layer)
            cutout_list_bricks(cutout, bricking, g_array_set_size(bricks, 0));
        for (guint i = 0; i < bricks->len; i++) {
            uint32_t plane = bricking_plane(bricking, g_array_index(bricks, Brick, i), pick->band);
            g_array_append_vals(
                needs, &(Need){pick->layer, plane, bricking_run_of(bricking, plane), .band = band}, 1);
        }
    }
    g_array_sort(needs, compare_needs);
    return needs;
}

static Need *end_of(const Fetch *fetch)
{
    return (Need *)fetch->needs->data + fetch->needs->len;
}

/* The next that is for another plane. */
static Need *after(const Fetch *fetch, Need *need)
{
    Need *next = need + 1;
    while (next < end_of(fetch) && compare_needs(need, next) == 0)
        next++;
    return next;
}

static void count_done(const Fetch *fetch, uint32_t band)
{
    if (!fetch->missing || !g_atomic_int_dec_and_test(&fetch->missing[band]))
        return;
    uint32_t whole = 0;
    while (whole < fetch->bands && !g_atomic_int_get(&fetch->missing[whole]))
        whole++;
    fetch->delivery.advance(whole, fetch->delivery.context);
}

static void paint(const Fetch *fetch, Need *first, const uint8_t *plane)
{
    const Bricking *bricking = fetch->stack->files[first->layer].bricking;
    size_t sample_bytes = fetch->selection->scene->type->bytes;
    size_t band_bytes = (size_t)fetch->cutout.width * fetch->cutout.height * sample_bytes;
    for (Need *need = first, *end = after(fetch, first); need < end; need++) {
        cutout_paint(&fetch->cutout, bricking, bricking_locate(bricking, need->plane), plane,
                     fetch->delivery.samples + need->band * band_bytes, sample_bytes);
        count_done(fetch, need->band);
    }
    first->done = true;
}

/* A plane that is missing or damaged stays a need. */
static void take_plane(const Fetch *fetch, Need *need, PlaneCodec *codec, const PlaneHead *head,
                       const void *packed)
{
    const uint8_t *plane = head->size && head->plane == need->plane
                               ? plane_unpack(codec, fetch->stack->layers[need->layer].scene,
                                              fetch->stack->files[need->layer].bricking, head, packed, NULL)
                               : NULL;
    if (plane)
        paint(fetch, need, plane);
}

static bool take_next(const PlaneHead *head, const void *packed, void *context, GError **error)
{
    Call *call = context;
    if (head->plane == PLANE_ERROR)
        return fail(error, head->check == EINVAL ? EINVAL : EIO, "%.*s", (int)head->size,
                    (const char *)packed);
    if (call->next == call->needs->len)
        return fail(error, EIO, "the site's answer is malformed");
    take_plane(call->fetch, call->needs->pdata[call->next++], call->codec, head, packed);
    return true;
}

static void post(Call *call, const char *route, const void *request)
{
    g_autoptr(PlaneCodec) codec = call->codec = plane_codec_new();
    g_auto(PlaneStream) stream = {take_next, .context = call};
    site_table_post(
        call->fetch->client->session->site_table, call->site,
        (HttpCall){.route = route, .request = request, .receive = plane_stream_take, .context = &stream},
        true, &call->error);
}

/* Band by band, so that the first can be read while the others are unpacked. */
static void read_directly(Call *call, const BrickReader *reader)
{
    g_autoptr(PlaneCodec) codec = plane_codec_new();
    g_autoptr(GString) bytes = g_string_new(NULL);
    uint32_t count = call->needs->len;
    g_autofree Keyed *order = g_new(Keyed, 2 * (size_t)count);
    for (uint32_t i = 0; i < count; i++)
        order[i] = (Keyed){((const Need *)call->needs->pdata[i])->band, i, 0};
    order_by_key(order, order + count, count);
    for (uint32_t i = 0; i < count; i++) {
        size_t at = order[i].index;
        PlaneHead head;
        brick_reader_get(reader, at, g_string_truncate(bytes, 0));
        memcpy(&head, bytes->str, sizeof(head));
        take_plane(call->fetch, call->needs->pdata[at], codec, &head, bytes->str + sizeof(head));
    }
}

static int open_run(const char *path, void *root, GError **error)
{
    return root_open(root, path, O_RDONLY, error);
}

static void drop_done(Call *call)
{
    guint kept = 0;
    for (guint i = 0; i < call->needs->len; i++)
        if (!((const Need *)call->needs->pdata[i])->done)
            call->needs->pdata[kept++] = call->needs->pdata[i];
    g_ptr_array_set_size(call->needs, (gint)kept);
    call->next = 0;
}

static Atlas__BricksRequest *request_for(const Call *call, Arena *arena)
{
    Atlas__BricksRequest *request = MESSAGE_NEW(arena, bricks_request);
    const Atlas__ChunkPlace *place = NULL;
    for (guint i = 0; i < call->needs->len; i++) {
        const Need *need = call->needs->pdata[i];
        if (!i || need->place != place)
            MESSAGE_APPEND(arena, request, runs, MESSAGE_NEW(arena, run_planes));
        place = need->place;
        request->runs[request->n_runs - 1]->path = place->path;
        MESSAGE_APPEND(arena, request->runs[request->n_runs - 1], planes, need->plane);
    }
    return request;
}

static void ask_for_bricks(void *item)
{
    Call *call = item;
    g_autoptr(Arena) arena = arena_new();
    if (call->root.path) {
        const Atlas__BricksRequest *request = request_for(call, arena);
        g_autoptr(BrickReader) reader =
            brick_reader_new(request->runs, request->n_runs, open_run, &call->root);
        read_directly(call, reader);
        drop_done(call);
    }
    /* The agent may be able to read what this machine or this user cannot. */
    if (call->needs->len)
        post(call, ROUTE_BRICKS, request_for(call, arena));
}

static void clear_call(void *data)
{
    Call *call = data;
    g_ptr_array_unref(call->needs);
    g_clear_error(&call->error);
}

/* The best replica of a need's run but `rank`, or NULL. */
static const Atlas__ChunkPlace *choose_place(const Fetch *fetch, const Need *need, size_t rank)
{
    const Atlas__ViewUnit *run = fetch->stack->files[need->layer].runs[need->run];
    const Atlas__ChunkPlace *ranked[POLICY_MAX_REPLICAS];
    double merits[POLICY_MAX_REPLICAS];
    size_t count = run ? MIN(run->n_chunks, POLICY_MAX_REPLICAS) : 0;
    for (size_t i = 0, at = 0; i < count; i++) {
        double merit =
            count > 1 ? site_table_merit(fetch->client->session->site_table, run->chunks[i]->site) : 0;
        for (at = i; at && merits[at - 1] < merit; at--) {
            ranked[at] = ranked[at - 1];
            merits[at] = merits[at - 1];
        }
        ranked[at] = run->chunks[i];
        merits[at] = merit;
    }
    return rank < count ? ranked[rank] : NULL;
}

/* Cuts a site's needs into calls of equal length, with no more runs than a request may have. */
static void add_calls(const Fetch *fetch, uint32_t site, const GPtrArray *needs, GArray *calls)
{
    Call model = {fetch, .site = site};
    if (!site_table_root(fetch->client->session->site_table, site, &model.root))
        model.root.path = NULL;
    guint length = MAX((needs->len - 1) / CALLS_PER_SITE + 1, MIN_PLANES_PER_CALL);
    for (guint i = 0, runs = 0; i < needs->len; i++) {
        const Need *need = needs->pdata[i];
        runs += i && need->place != ((const Need *)needs->pdata[i - 1])->place;
        if (!i || model.needs->len == length || runs == MAX_RUNS_PER_REQUEST) {
            model.needs = g_ptr_array_new();
            g_array_append_val(calls, model);
            runs = 0;
        }
        g_ptr_array_add(model.needs, needs->pdata[i]);
    }
}

/* Returns whether any need had such a replica. */
static bool try_replicas(const Fetch *fetch, size_t rank)
{
    g_autoptr(GHashTable) by_site =
        g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_ptr_array_unref);
    const Need *last = NULL;
    for (Need *need = (Need *)fetch->needs->data; need < end_of(fetch); need = after(fetch, need)) {
        if (need->done)
            continue;
        need->place = last && last->layer == need->layer && last->run == need->run
                          ? last->place
                          : choose_place(fetch, need, rank);
        last = need;
        if (!need->place)
            continue;
        void *site = GUINT_TO_POINTER(need->place->site);
        if (!g_hash_table_contains(by_site, site))
            g_hash_table_insert(by_site, site, g_ptr_array_new());
        g_ptr_array_add(g_hash_table_lookup(by_site, site), need);
    }
    g_autoptr(GArray) calls = g_array_new(FALSE, FALSE, sizeof(Call));
    g_array_set_clear_func(calls, clear_call);
    GHashTableIter sites;
    g_hash_table_iter_init(&sites, by_site);
    for (void *site = NULL, *needs = NULL; g_hash_table_iter_next(&sites, &site, &needs);)
        add_calls(fetch, GPOINTER_TO_UINT(site), needs, calls);
    parallel_each(ask_for_bricks, calls->data, calls->len, sizeof(Call), SITES_AT_ONCE);
    return calls->len;
}

/* Returns whether it got every plane. */
static bool fetch_bricks(const Fetch *fetch)
{
    for (size_t rank = 0; try_replicas(fetch, rank);)
        rank++;
    for (Need *need = (Need *)fetch->needs->data; need < end_of(fetch); need = after(fetch, need))
        if (!need->done)
            return false;
    return true;
}

/* Most files are read fastest from top to bottom. */
static int compare_in_file(const void *a, const void *b, void *bricking)
{
    const Need *first = *(const Need *const *)a, *second = *(const Need *const *)b;
    Brick one = bricking_locate(bricking, first->plane), other = bricking_locate(bricking, second->plane);
    return one.row != other.row ? (one.row < other.row ? -1 : 1)
                                : (one.column > other.column) - (one.column < other.column);
}

static bool cut_from_file(const Fetch *fetch, uint32_t layer, GPtrArray *needs, GError **error)
{
    const Stacked *stacked = &fetch->stack->files[layer];
    if (!stacked->file->site)
        return fail(error, EIO, "some of its bricks are out of reach, and so is the file");
    g_autoptr(Arena) arena = arena_new();
    Atlas__CutRequest *request = MESSAGE_NEW(arena, cut_request);
    request->source = stacked->file->source;
    g_ptr_array_sort_with_data(needs, compare_in_file, stacked->bricking);
    for (guint i = 0; i < needs->len; i++)
        MESSAGE_APPEND(arena, request, planes, ((const Need *)needs->pdata[i])->plane);
    Call call = {fetch, stacked->file->site, .needs = needs};
    post(&call, ROUTE_CUT, request);
    g_autoptr(GError) cause = call.error;
    drop_done(&call);
    return stack_check_unchanged(fetch->client, fetch->stack, layer, error) &&
           (!cause || error_move(error, &cause)) &&
           (!needs->len || fail(error, EIO, "its site did not send all of its bricks"));
}

static void paint_one(void *need, const uint8_t *plane, void *fetch)
{
    paint(fetch, need, plane);
}

static bool read_canvas(const Fetch *fetch, uint32_t layer, GPtrArray *needs, GError **error)
{
    g_autofree CanvasPlane *planes = g_new(CanvasPlane, needs->len);
    for (guint i = 0; i < needs->len; i++)
        planes[i] = (CanvasPlane){((const Need *)needs->pdata[i])->plane, needs->pdata[i]};
    return canvas_read_planes(fetch->client, fetch->stack, layer, planes, needs->len, paint_one,
                              (void *)fetch, error);
}

/* With `canvases`, what is needed of those; otherwise of the other files. */
static bool fetch_from_files(const Fetch *fetch, bool canvases, GError **error)
{
    for (Need *need = (Need *)fetch->needs->data; need < end_of(fetch);) {
        uint32_t layer = need->layer;
        g_autoptr(GPtrArray) needs = g_ptr_array_new();
        for (; need < end_of(fetch) && need->layer == layer; need = after(fetch, need))
            if (!need->done && canvases == (fetch->stack->layers[layer].scene->canvas_start != 0))
                g_ptr_array_add(needs, need);
        if (needs->len && !(canvases ? read_canvas : cut_from_file)(fetch, layer, needs, error))
            return fail_prefix(error, "%s", fetch->stack->layers[layer].name);
    }
    return true;
}

bool fetch_swath(Client *client, Stack *stack, const Selection *selection, Swath swath, Delivery delivery,
                 Stack **renewed, GError **error)
{
    Cutout cutout = cutout_rows(&selection->cutout, swath.row, swath.rows);
    g_autoptr(GArray) needs = list_needs(stack, selection, &cutout, swath);
    g_autofree int *missing = g_new0(int, swath.bands);
    for (guint i = 0; i < needs->len; i++)
        missing[g_array_index(needs, Need, i).band]++;
    Fetch fetch = {client,   stack, selection,   cutout,
                   delivery, needs, swath.bands, selection->outline ? NULL : missing};
    if (!fetch_from_files(&fetch, true, error))
        return false;
    if (!fetch_bricks(&fetch)) {
        /* What is cut from a file counts only once that has proved unchanged. */
        fetch.missing = NULL;
        fetch.stack = *renewed = stack_renew(client, stack, error);
        if (!fetch.stack || (!fetch_bricks(&fetch) && !fetch_from_files(&fetch, false, error)))
            return false;
    }
    size_t sample_bytes = selection->scene->type->bytes;
    uint8_t blank[SAMPLE_MAX_BYTES];
    scene_blank(selection->scene, selection->picks->band, blank);
    for (size_t band = 0; selection->outline && band < swath.bands; band++)
        outline_mask(selection->outline, &cutout,
                     delivery.samples + band * cutout.width * cutout.height * sample_bytes, blank,
                     sample_bytes);
    return true;
}

/* What is read of a run is reckoned from the share of its planes. */
void fetch_explain(const Stack *stack, const Selection *selection, GArray *costs)
{
    g_autoptr(GArray) needs =
        list_needs(stack, selection, &selection->cutout, (Swath){.bands = selection->count});
    const Need *last = NULL, *last_cut = NULL;
    for (const Need *need = (const Need *)needs->data; need < (const Need *)needs->data + needs->len;
         last = need++) {
        const Stacked *stacked = &stack->files[need->layer];
        const Atlas__ViewUnit *run = stacked->runs[need->run];
        SiteCost *cost = plans_cost_of(costs, run ? run->chunks[0]->site : stacked->file->site);
        if (run && (!last || last->layer != need->layer || last->run != need->run)) {
            cost->chunks++;
            cost->bytes += run->chunks[0]->size;
        } else if (!run && (!last_cut || last_cut->layer != need->layer)) {
            cost->scans++;
            cost->bytes += stacked->file->source->size;
            last_cut = need;
        }
        cost->bytes_read += run ? run->chunks[0]->size / run_draft(stacked->bricking, need->run).count
                                : stacked->bricking->plane_bytes;
    }
}
