#include "site/survey.h"

#include "base/error.h"
#include "base/io.h"
#include "dcm/durable.h"
#include "geo/records/segments.h"
#include "proto/segment.h"
#include "site/helper.h"

Input survey_input(int fd, const Atlas__TableSource *source)
{
    Input input = {fd, source->size, bytes_text(source->name), .render_grid = helper_render_grid};
    const Atlas__Hints *given = source->hints;
    if (given)
        input.hints = (TableHints){given->lat,      given->lon,      given->time,     given->time_format,
                                   given->geometry, given->encoding, given->variables};
    return input;
}

static bool take_segment(const Segment *segment, void *context, GError **error G_GNUC_UNUSED)
{
    const Survey *survey = context;
    MESSAGE_APPEND(survey->arena, survey->outcome, segments, segment_to_wire(segment, survey->arena));
    return true;
}

static bool examine(Survey *survey, const Input *input, const Atlas__TableSource *source, GError **error)
{
    g_autoptr(Table) table = table_detect(input, error);
    if (!table)
        return false;
    g_autoptr(GBytes) saved = table_save(table);
    survey->outcome->table =
        bytes_copy(survey->arena, g_bytes_get_data(saved, NULL), g_bytes_get_size(saved));
    size_t kept = bytes_equal(survey->outcome->table, source->earlier_table) ? source->n_earlier_segments : 0;
    g_autofree Segment *earlier = g_new(Segment, kept + 1);
    for (size_t i = 0; i < kept; i++)
        earlier[i] = segment_from_wire(source->earlier_segments[i]);
    if (!segments_confirm(table, input, earlier, &kept, error))
        return false;
    survey->outcome->kept = kept = survey->take_chunk ? segments_worth_keeping(earlier, kept) : kept;
    Organizing organizing = {table,
                             input,
                             kept ? &earlier[kept - 1] : NULL,
                             .take_chunk = survey->take_chunk,
                             .take_segment = take_segment,
                             .context = survey,
                             .index = source->hints ? source->hints->index : NULL,
                             .cell_length = source->hints ? source->hints->cell_length : 0};
    return !survey->reads_rows || records_organize(&organizing, error);
}

bool survey_run(Survey *survey, int fd, const Atlas__TableSource *source, GError **error)
{
    Input input = survey_input(fd, source);
    g_autoptr(GError) cause = NULL;
    return examine(survey, &input, source, &cause) ||
           survey_record_file_error(survey->outcome, &cause, survey->arena, error);
}

bool survey_record_file_error(Atlas__Organized *outcome, GError **cause, Arena *arena, GError **error)
{
    if (!error_is(*cause, ENODATA) && !error_is(*cause, EINVAL))
        return error_move(error, cause);
    atlas__organized__init(outcome);
    outcome->code = error_code(*cause);
    outcome->message = message_error_text(arena, *cause);
    return true;
}

bool survey_sync_chunks(const Root *root, const Atlas__Organized *outcome, GError **error)
{
    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    for (size_t i = 0; i < outcome->n_chunks; i++)
        g_ptr_array_add(paths, (char *)bytes_text(outcome->chunks[i]->object->path));
    return durable_sync_new(root, paths, error);
}
