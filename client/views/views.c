#include "client/views/views.h"

#include "base/error.h"
#include "client/file/files.h"
#include "client/namespace/places.h"
#include "client/objects/site_table.h"
#include "client/raster/plans.h"
#include "client/raster/window.h"
#include "client/views/view_cache.h"
#include "client/views/view_parts.h"
#include "dcm/view/round.h"
#include "dcm/view/writer.h"

#include <fcntl.h>
#include <xxhash.h>

enum {
    /* A file may move or change between the plan and the reading, or have a better replica. */
    MAX_ATTEMPTS = 3
};

bool views_could_be(const char *name)
{
    return strchr(name, '+');
}

const char *views_site_name(Client *client, uint32_t site)
{
    return site_table_name(client->session->site_table, site);
}

GArray *view_result_places(const ViewResult *view)
{
    GArray *stretches = g_array_new(FALSE, FALSE, sizeof(Stretch));
    for (unsigned i = 0; view->marks && i + 1 < view->marks->len; i++) {
        const ViewMark *mark = &g_array_index(view->marks, ViewMark, i);
        g_array_append_vals(stretches, &(Stretch){i ? mark->offset : 0, {mark->site}}, 1);
    }
    return stretches;
}

bool views_exists(Client *client, uint64_t dir, const char *name)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__ViewRequest request = plans_request(client, dir, name, &(Caller){0});
    return views_could_be(name) && plans_ask(client, &request, arena, NULL);
}

Atlas__ViewPlan *views_describe(Client *client, uint64_t dir, const char *name, const Caller *caller,
                                Description how, const bool **unorganized, Arena *arena, GError **error)
{
    Atlas__ViewRequest request = plans_request(client, dir, name, caller);
    request.describe = true;
    request.find = bytes_of(how.find ? how.find : "");
    request.as_rasters = how.as_rasters;
    Atlas__ViewPlan *plan = plans_ask(client, &request, arena, error);
    ViewHost host = plans_host(client);
    *unorganized = plan ? view_survey(&host, plan, true, arena) : NULL;
    return plan;
}

static void cost_step(const ViewStep *step, ViewRound *round, GArray *costs)
{
    const Atlas__ViewFile *file = step->source->file;
    if (!step->chunk_count || !view_step_is_in_reach(step)) {
        SiteCost *cost = plans_cost_of(costs, file->site);
        uint64_t bytes = MIN(step->end, MAX(file->source->size, step->start)) - step->start;
        *cost = (SiteCost){file->site, cost->chunks, cost->scans + 1, cost->bytes + bytes,
                           cost->bytes_read + bytes};
        return;
    }
    for (size_t i = 0; i < step->chunk_count; i++) {
        SiteCost *cost = plans_cost_of(costs, step->chunks[i]->site);
        cost->chunks++;
        cost->bytes += step->chunks[i]->size;
    }
    view_round_add(round, step);
}

static bool explain_window(Client *client, const Atlas__ViewRequest *request, Atlas__ViewPlan *plan,
                           GArray *costs, GError **error)
{
    g_autoptr(Stack) stack = stack_new(client, request, plan, error);
    g_autoptr(Window) window = stack ? window_new(client, stack, bytes_text(request->name), error) : NULL;
    if (window)
        window_explain(window, costs);
    return window;
}

Atlas__ViewPlan *views_explain(Client *client, uint64_t dir, const char *name, const Caller *caller,
                               GArray *costs, Arena *arena, GError **error)
{
    Atlas__ViewRequest request = plans_request(client, dir, name, caller);
    Atlas__ViewPlan *plan = plans_ask(client, &request, arena, error);
    ViewHost host = plans_host(client);
    g_auto(ViewSteps) steps = {0};
    if (plan && plan->copy_of)
        error_set(error, EINVAL, "a version has no plan: 'atlasctl where' says where it lies");
    if (plan && plan->raster)
        return explain_window(client, &request, plan, costs, error) ? plan : NULL;
    if (!plan || plan->copy_of || !view_steps_init(&steps, &host, plan, arena, error))
        return NULL;
    view_steps_list(&steps);
    if (!view_steps_choose_output(&steps, error))
        return NULL;
    for (unsigned next = 0; next < steps.steps->len;) {
        g_autoptr(ViewRound) round = view_round_new(&steps, true);
        while (next < steps.steps->len && !view_round_is_full(round))
            cost_step(&g_array_index(steps.steps, ViewStep, next++), round, costs);
        view_round_run(round);
        for (unsigned i = 0; i < costs->len; i++)
            g_array_index(costs, SiteCost, i).bytes_read +=
                view_round_bytes_read(round, g_array_index(costs, SiteCost, i).site);
    }
    return plan;
}

static bool write_version(Client *client, uint64_t ino, ViewText *text, GError **error)
{
    g_autoptr(File) file = file_open(client, ino, O_RDONLY, error);
    g_autofree char *buffer = g_malloc(MIB);
    for (ssize_t count = MIB; file && count == MIB; text->size += (size_t)count) {
        count = file_read(file, buffer, MIB, text->size, error);
        if (count < 0 || !io_write_at(text->fd, buffer, (size_t)count, text->size, error))
            return false;
    }
    return file;
}

static bool write_rows(const ViewHost *host, Atlas__ViewPlan *plan, ViewText *text, uint64_t *digest,
                       GArray *avoid, Arena *arena, GError **error)
{
    g_auto(ViewSteps) steps = {0};
    if (!view_steps_init(&steps, host, plan, arena, error))
        return false;
    view_steps_list(&steps);
    *digest = view_parts_digest(&steps);
    return view_write(&steps, text, avoid, error);
}

static ViewResult *build(Client *client, Atlas__ViewPlan *plan, GArray *avoid, Arena *arena, GError **error)
{
    ViewHost host = plans_host(client);
    g_auto(Fd) fd = view_open_scratch(&host, error);
    g_autoptr(GArray) marks = g_array_new(FALSE, FALSE, sizeof(ViewMark));
    ViewText text = {fd, .version = plan->version, .marks = marks};
    uint64_t digest = 0;
    if (fd < 0 || !(plan->copy_of ? write_version(client, plan->copy_of, &text, error)
                                  : write_rows(&host, plan, &text, &digest, avoid, arena, error)))
        return NULL;
    ViewResult view = {text.version | VIEW_BIT, text.version | VIEW_BIT,          attr_from_wire(plan->attr),
                       g_steal_fd(&fd),         .marks = g_steal_pointer(&marks), .steps = digest};
    view.attr.size = text.size;
    view.attr.blocks = (text.size + BLOCK_BYTES - 1) / BLOCK_BYTES;
    return view_cache_add(client->view_cache, &view);
}

static ViewResult *open_window(Client *client, Stack *stack, const char *name, GError **error)
{
    static unsigned opened; /* atomic */
    uint64_t version = stack_version(stack, name) | VIEW_BIT;
    ViewResult *known = views_find(client, version);
    Window *window = known ? NULL : window_new(client, stack, name, error);
    if (!window)
        return known;
    ViewResult view = {version, version, window_attr(window), -1, .window = window};
    /* A writer's size and pages must not be those of another open. */
    if (window_is_writable(window))
        view.id = VIEW_BIT |
                  XXH3_64bits_withSeed(&version, sizeof(version), (unsigned)g_atomic_int_add(&opened, 1));
    return view_cache_add(client->view_cache, &view);
}

/* What a plan says of where the bytes are. */
static uint64_t plan_digest(const Atlas__ViewPlan *plan)
{
    g_autoptr(GBytes) packed = message_pack(plan);
    return XXH3_64bits(g_bytes_get_data(packed, NULL), g_bytes_get_size(packed));
}

ViewResult *views_open(Client *client, uint64_t dir, const char *name, const Caller *caller, GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_autoptr(GArray) avoid = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    Atlas__ViewRequest request = plans_request(client, dir, name, caller);
    uint64_t failed = 0;
    g_autoptr(Stack) stack = stacks_find(client, &request);
    if (stack)
        return open_window(client, stack, name, error);
    for (int attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        g_autoptr(Arena) arena = arena_new();
        request.avoid = (uint32_t *)avoid->data;
        request.n_avoid = avoid->len;
        Atlas__ViewPlan *plan = plans_ask(client, &request, arena, error);
        if (!plan)
            return NULL;
        if (plan->raster)
            return (stack = stack_new(client, &request, plan, error))
                       ? open_window(client, stack, name, error)
                       : NULL;
        uint64_t planned = plan_digest(plan);
        if (cause && planned == failed)
            break;
        g_clear_error(&cause);
        ViewResult *view = views_find(client, plan->version | VIEW_BIT);
        if (view || (view = build(client, plan, avoid, arena, &cause)))
            return view;
        failed = planned;
    }
    error_move(error, &cause);
    return NULL;
}
