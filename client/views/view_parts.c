#include "client/views/view_parts.h"

#include "base/io.h"
#include "client/raster/plans.h"
#include "client/views/view_cache.h"
#include "dcm/view/round.h"
#include "dcm/view/writer.h"

#include <xxhash.h>

static uint64_t offset_of(const GArray *marks, unsigned index)
{
    return g_array_index(marks, ViewMark, index).offset;
}

uint64_t view_parts_digest(const ViewSteps *steps)
{
    uint64_t digest = 0;
    for (unsigned i = 0; i < steps->steps->len; i++) {
        const ViewStep *step = &g_array_index(steps->steps, ViewStep, i);
        const uint64_t range[] = {step->start, step->end};
        ProtobufCBinaryData path = step->source->file->path;
        digest =
            XXH3_64bits_withSeed(path.data, path.len, XXH3_64bits_withSeed(range, sizeof(range), digest));
    }
    return digest;
}

bool view_parts_find(const ViewResult *view, uint64_t offset, uint64_t size, ViewPart *part)
{
    const GArray *marks = view->marks;
    if (!marks || marks->len < 2 || offset + size > offset_of(marks, marks->len - 1))
        return false;
    unsigned first = 0;
    while (first + 2 < marks->len && offset_of(marks, first + 1) <= offset)
        first++;
    unsigned end = first + 1;
    while (offset_of(marks, end) < offset + size)
        end++;
    uint64_t start = first ? offset_of(marks, first) : 0;
    *part = (ViewPart){.version = view->version,
                       .steps = view->steps,
                       .first = g_array_index(marks, ViewMark, first).step,
                       .end = g_array_index(marks, ViewMark, end).step,
                       .offset = start,
                       .size = offset_of(marks, end) - start};
    return true;
}

static ViewResult *gather(Client *client, Atlas__ViewPlan *plan, const ViewPart *part, uint64_t version,
                          Arena *arena)
{
    g_autoptr(GError) error = NULL;
    ViewHost host = plans_host(client);
    g_auto(ViewSteps) steps = {0};
    if (plan->copy_of || plan->raster || !view_steps_init(&steps, &host, plan, arena, &error))
        return NULL;
    view_steps_list(&steps);
    if (view_parts_digest(&steps) != part->steps || part->first >= part->end || part->end > steps.steps->len)
        return NULL;
    g_array_set_size(steps.steps, part->end);
    g_array_remove_range(steps.steps, 0, part->first);

    g_auto(Fd) fd = view_open_scratch(&host, &error);
    g_autoptr(GArray) avoid = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GArray) marks = g_array_new(FALSE, FALSE, sizeof(ViewMark));
    ViewText text = {fd, .marks = marks};
    if (fd < 0 || !view_write(&steps, &text, avoid, &error) || marks->len < 2)
        return NULL;
    ViewResult view = {.version = version, .id = version, .attr.size = text.size, .file = g_steal_fd(&fd)};
    view.marks = g_steal_pointer(&marks);
    return view_cache_add(client->view_cache, &view);
}

ViewResult *view_parts_open(Client *client, uint64_t dir, const char *name, const Caller *caller,
                            const ViewPart *part, uint64_t *start)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__ViewRequest request = plans_request(client, dir, name, caller);
    Atlas__ViewPlan *plan = plans_ask(client, &request, arena, NULL);
    if (!plan || (plan->version | VIEW_BIT) != part->version)
        return NULL;
    const uint64_t facts[] = {part->version, part->steps, part->first, part->end};
    uint64_t version = XXH3_64bits(facts, sizeof(facts)) | VIEW_BIT;
    g_autoptr(ViewResult) view = views_find(client, version);
    if (!view && !(view = gather(client, plan, part, version, arena)))
        return NULL;
    *start = part->offset ? offset_of(view->marks, 0) : 0;
    return offset_of(view->marks, view->marks->len - 1) - *start == part->size ? g_steal_pointer(&view)
                                                                               : NULL;
}
