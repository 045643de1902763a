#include "dcm/view/steps.h"

#include "base/error.h"
#include "base/parallel.h"
#include "dcm/routes.h"
#include "geo/records/shapes.h"
#include "proto/segment.h"
#include "proto/site.pb-c.h"

enum {
    SURVEYS_AT_ONCE = 16
};

typedef struct {
    const ViewHost *host;
    Atlas__ViewFile *file;
    bool count;
    Arena *arena;
    const Atlas__Organized *answer;
    GError *error;
} Question;

static void ask(void *item)
{
    Question *question = item;
    Atlas__DescribeRequest request =
        MESSAGE(describe_request, .source = question->file->source, .count = question->count);
    question->arena = arena_new();
    question->answer = question->host->post(question->host->context, question->file->site,
                                            (HttpCall){.route = ROUTE_DESCRIBE, .request = &request},
                                            &atlas__organized__descriptor, question->arena, &question->error);
}

static void take_answer(Atlas__ViewPlan *plan, const Question *question, Arena *arena)
{
    Atlas__ViewFile *file = question->file;
    const Atlas__Organized *answer = question->answer;
    if (!answer || answer->code) {
        file->code = answer ? answer->code : error_code(question->error);
        file->problem =
            answer ? arena_text(arena, answer->message) : message_error_text(arena, question->error);
        return;
    }
    MESSAGE_APPEND(arena, plan, tables, bytes_copy(arena, answer->table.data, answer->table.len));
    file->table = (uint32_t)plan->n_tables;
    for (size_t i = 0; i < MIN(answer->kept, file->source->n_earlier_segments); i++)
        MESSAGE_APPEND(arena, file, segments, file->source->earlier_segments[i]);
    for (size_t i = 0; i < answer->n_segments; i++) {
        Segment segment = segment_from_wire(answer->segments[i]);
        MESSAGE_APPEND(arena, file, segments, segment_to_wire(&segment, arena));
    }
}

const bool *view_survey(const ViewHost *host, Atlas__ViewPlan *plan, bool count, Arena *arena)
{
    bool *asked = arena_alloc(arena, plan->n_files * sizeof(bool));
    g_autoptr(GArray) questions = g_array_new(FALSE, FALSE, sizeof(Question));
    for (size_t i = 0; i < plan->n_files; i++) {
        asked[i] = !plan->files[i]->code && !plan->files[i]->table;
        g_array_append_vals(questions, &(Question){host, plan->files[i], .count = count}, asked[i]);
    }
    parallel_each(ask, questions->data, questions->len, sizeof(Question), SURVEYS_AT_ONCE);
    for (unsigned i = 0; i < questions->len; i++) {
        Question *question = &g_array_index(questions, Question, i);
        take_answer(plan, question, arena);
        question->file->source->earlier_table = bytes_of("");
        question->file->source->n_earlier_segments = 0;
        arena_free(question->arena);
        g_clear_error(&question->error);
    }
    return asked;
}

char *view_read_shape(const ViewHost *host, uint64_t shape, GError **error)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    bool read = host->read_shape(host->context, shape, SHAPES_MAX_BYTES + 1, bytes, error) &&
                (bytes->len <= SHAPES_MAX_BYTES ||
                 fail(error, EINVAL, "the file is larger than %d MiB", SHAPES_MAX_MIB));
    return read ? shapes_read(span_of_string(bytes), error) : NULL;
}

static bool load_shape(ViewSteps *steps, size_t index, GError **error)
{
    char *wkt = view_read_shape(steps->host, steps->plan->shapes[index], error);
    if (!wkt)
        return false;
    steps->shapes[index] = bytes_of(arena_take(steps->arena, wkt));
    return view_set_shape(steps->view, index, bytes_text(steps->shapes[index]), error);
}

static void load_table(ViewSteps *steps, ViewSource *source)
{
    const Atlas__ViewFile *file = source->file;
    if (file->code && file->code != ENODATA)
        error_set(&source->error, file->code, "%s", file->problem);
    if (file->code)
        return;
    source->saved_table = steps->plan->tables[file->table - 1];
    g_autoptr(GBytes) key = g_bytes_new_static(source->saved_table.data, source->saved_table.len);
    source->table = g_hash_table_lookup(steps->tables, key);
    if (!source->table &&
        (source->table = table_load(source->saved_table.data, source->saved_table.len, &source->error)))
        g_hash_table_insert(steps->tables, g_steal_pointer(&key), (void *)source->table);
}

static void add_unit(ViewSteps *steps, ViewSource *source, const Atlas__ViewUnit *unit)
{
    ViewStep step = {source, .start = unit->start, .end = unit->end, .line = unit->line};
    for (size_t i = 0; i < unit->n_chunks; i++)
        if (!unit->chunks[i]->box || view_may_hold_box(steps->view, box_from_wire(unit->chunks[i]->box)))
            ARENA_APPEND(steps->arena, step.chunks, step.chunk_count, unit->chunks[i]);
    g_array_append_vals(steps->steps, &step, step.chunk_count > 0);
}

/* What follows the segments that still hold. */
static void add_tail(ViewSteps *steps, ViewSource *source)
{
    const Atlas__ViewFile *file = source->file;
    const Atlas__Segment *last = file->n_segments ? file->segments[file->n_segments - 1] : NULL;
    ViewStep step = {source, .start = last ? last->end : 0, .end = FEED_TO_END,
                     .line = last ? last->end_line : 0};
    g_array_append_val(steps->steps, step);
}

void view_steps_list(ViewSteps *steps)
{
    const Atlas__ViewPlan *plan = steps->plan;
    const bool *unorganized = view_survey(steps->host, steps->plan, false, steps->arena);
    steps->sources = arena_alloc(steps->arena, plan->n_files * sizeof(ViewSource));
    for (size_t i = 0, next = 0; i < plan->n_files; i++) {
        ViewSource *source = &steps->sources[i];
        source->file = plan->files[i];
        load_table(steps, source);
        for (; next < plan->n_units && plan->units[next]->file == i; next++)
            if (source->table && (!unorganized[i] || plan->units[next]->segment < source->file->n_segments))
                add_unit(steps, source, plan->units[next]);
        if (source->table && unorganized[i])
            add_tail(steps, source);
    }
}

bool view_steps_init(ViewSteps *steps, const ViewHost *host, Atlas__ViewPlan *plan, Arena *arena,
                     GError **error)
{
    *steps = (ViewSteps){host,
                         plan,
                         arena,
                         view_parse(bytes_text(plan->terms), error),
                         arena_alloc(arena, plan->n_shapes * sizeof(ProtobufCBinaryData)),
                         g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref,
                                               (GDestroyNotify)table_free),
                         .steps = g_array_new(FALSE, FALSE, sizeof(ViewStep))};
    if (!steps->view)
        return false;
    for (size_t i = 0; i < plan->n_shapes; i++)
        if (!load_shape(steps, i, error))
            return fail_prefix(error, "within=%s", view_shape_name(steps->view, i));
    return true;
}

bool view_step_is_in_reach(const ViewStep *step)
{
    for (size_t i = 0; i < step->chunk_count; i++)
        if (!step->chunks[i]->site)
            return false;
    return true;
}

bool view_steps_choose_output(ViewSteps *steps, GError **error)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GPtrArray) tables = g_ptr_array_new();
    for (size_t i = 0; i < steps->plan->n_files; i++)
        if (steps->sources[i].table && g_hash_table_add(seen, (void *)steps->sources[i].table))
            g_ptr_array_add(tables, (void *)steps->sources[i].table);
    steps->output = output_new((Table *const *)tables->pdata, tables->len, steps->view, error);
    if (!steps->output)
        return false;
    g_autoptr(GBytes) saved = output_save(steps->output);
    steps->saved_output = bytes_copy(steps->arena, g_bytes_get_data(saved, NULL), g_bytes_get_size(saved));
    return true;
}

void view_steps_clear(ViewSteps *steps)
{
    for (size_t i = 0; steps->sources && i < steps->plan->n_files; i++)
        g_clear_error(&steps->sources[i].error);
    g_clear_pointer(&steps->output, output_free);
    g_clear_pointer(&steps->steps, g_array_unref);
    g_clear_pointer(&steps->tables, g_hash_table_unref);
    g_clear_pointer(&steps->view, view_free);
}
