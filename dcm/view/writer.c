/* Writes the text of a view. Its steps are taken in rounds. A round sends one request to each site that is
 * involved, and then merges the answers step by step, so rows keep the order of their files.
 *
 * A step whose chunks are damaged or unreachable is repeated as a scan of the file, which gives the same
 * rows. If that fails too, the view fails, unless it has the term `partial`. In that case the rows already
 * written from that file are taken back, so a file is always in the view whole or not at all. */
#include "dcm/view/writer.h"

#include "base/error.h"
#include "dcm/view/round.h"

#include <unistd.h>
#include <xxhash.h>

typedef struct {
    ViewSteps *steps;
    ViewText *text;
    GArray *avoid;
    Merging merging;
    const ViewSource *source; /* whose rows are being written, */
    uint64_t source_start;    /* and from where */
} Writer;

/* A step, and where its rows are. */
typedef struct {
    ViewStep step;
    const ViewRound *round;
    uint32_t number;
    uint32_t place; /* among the steps */
} RoundStep;

static bool put(const void *data, size_t size, void *context, GError **error)
{
    ViewText *text = ((Writer *)context)->text;
    text->size += size;
    return view_write_scratch(text->fd, data, size, error);
}

static bool flush(Writer *writer, GError **error)
{
    GString *pending = writer->merging.pending;
    bool written = put(pending->str, pending->len, writer, error);
    g_string_truncate(pending, 0);
    return written;
}

static bool leave_out(Writer *writer, const ViewSource *source, GError **error)
{
    const char *path = bytes_text(source->file->path);
    int code = error_code(source->error);
    bool permanent = code == EINVAL || code == EACCES;
    g_array_append_vals(writer->avoid, &source->file->site, 1);
    if (!view_is_partial(writer->steps->view))
        return fail(error, permanent ? code : EIO, "%s: %s", path, source->error->message);
    if (!permanent)
        writer->text->version = XXH3_64bits_withSeed(path, strlen(path), writer->text->version);
    return true;
}

static bool take_back_source(Writer *writer, GError **error)
{
    off_t size = (off_t)writer->source_start;
    if (!flush(writer, error))
        return false;
    writer->text->size = writer->source_start;
    return (ftruncate(writer->text->fd, size) == 0 && lseek(writer->text->fd, size, SEEK_SET) == size) ||
           fail_errno(error, "gather the view");
}

static void mark(Writer *writer, uint32_t step, uint32_t site)
{
    ViewMark here = {writer->text->size + writer->merging.pending->len, step, site};
    if (writer->text->marks)
        g_array_append_val(writer->text->marks, here);
}

static uint32_t main_site(const ViewStep *step)
{
    const Atlas__ChunkPlace *largest = NULL;
    for (size_t i = 0; i < step->chunk_count; i++)
        largest = largest && largest->size >= step->chunks[i]->size ? largest : step->chunks[i];
    return largest ? largest->site : step->source->file->site;
}

static bool write_step(Writer *writer, const RoundStep *item, GError **error)
{
    ViewSource *source = item->step.source;
    if (source->error)
        return true;
    if (source != writer->source)
        writer->source_start = writer->text->size + writer->merging.pending->len;
    writer->source = source;
    if (!view_round_check(item->round, item->number, &source->error))
        return leave_out(writer, source, error) && take_back_source(writer, error);
    mark(writer, item->place, main_site(&item->step));
    return view_round_merge(item->round, item->number, &writer->merging, error);
}

static bool has_usable_chunks(const RoundStep *item)
{
    g_autoptr(GError) cause = NULL;
    if (item->round && view_round_check(item->round, item->number, &cause))
        return true;
    if (cause && error_is(cause, EBADMSG))
        g_warning("part of %s is scanned, as a chunk of it is damaged: %s",
                  bytes_text(item->step.source->file->path), cause->message);
    return false;
}

/* Chunks only make it faster: where one is damaged or out of reach, the file itself gives the same rows.
 * Neighbouring segments are scanned as one, since some files can only be read from their start. */
static void fall_back(GArray *items, ViewRound *scans)
{
    RoundStep *all = (RoundStep *)items->data;
    unsigned count = 0;
    for (unsigned i = 0; i < items->len; i++) {
        RoundStep item = all[i];
        RoundStep *last = count ? &all[count - 1] : NULL;
        if (!item.step.chunk_count || has_usable_chunks(&item)) {
            all[count++] = item;
        } else if (last && last->round == scans && last->step.source == item.step.source) {
            last->step.end = item.step.end;
        } else {
            item.step.chunk_count = 0;
            all[count++] = (RoundStep){item.step, .round = scans, .place = item.place};
        }
    }
    g_array_set_size(items, count);
    for (unsigned i = 0; i < count; i++)
        if (all[i].round == scans)
            all[i].number = view_round_add(scans, &all[i].step);
    view_round_run(scans);
}

static bool write_round(Writer *writer, unsigned *next, GError **error)
{
    const GArray *steps = writer->steps->steps;
    g_autoptr(ViewRound) round = view_round_new(writer->steps, false);
    g_autoptr(ViewRound) scans = view_round_new(writer->steps, false);
    g_autoptr(GArray) items = g_array_new(FALSE, FALSE, sizeof(RoundStep));
    while (*next < steps->len && !view_round_is_full(round)) {
        RoundStep item = {.step = g_array_index(steps, ViewStep, *next), .place = *next};
        (*next)++;
        if (item.step.source->error)
            continue;
        if (view_step_is_in_reach(&item.step))
            item = (RoundStep){item.step, round, view_round_add(round, &item.step), item.place};
        g_array_append_val(items, item);
    }
    view_round_run(round);
    fall_back(items, scans);
    for (unsigned i = 0; i < items->len; i++)
        if (!write_step(writer, &g_array_index(items, RoundStep, i), error))
            return false;
    return true;
}

static bool write_rows(Writer *writer, GError **error)
{
    Framing framing = writer->merging.framing = output_framing(writer->steps->output);
    string_append(writer->merging.pending, framing.header);
    for (unsigned next = 0; next < writer->steps->steps->len;)
        if (!write_round(writer, &next, error))
            return false;
    bool has_rows = writer->text->size + writer->merging.pending->len > framing.header.size;
    mark(writer, writer->steps->steps->len, 0);
    if (writer->text->marks && (framing.joins || writer->avoid->len))
        g_array_set_size(writer->text->marks, 0);
    string_append(writer->merging.pending, framing.trailer);
    return flush(writer, error) &&
           (!framing.joins || !has_rows || io_write_at(writer->text->fd, " ", 1, framing.header.size, error));
}

bool view_write(ViewSteps *steps, ViewText *text, GArray *avoid, GError **error)
{
    g_autoptr(GString) pending = g_string_new(NULL);
    Writer writer = {steps, text, avoid, .merging = {.pending = pending, .sink = put, .context = &writer}};
    for (size_t i = 0; i < steps->plan->n_files; i++)
        if (steps->sources[i].error && !leave_out(&writer, &steps->sources[i], error))
            return false;
    return view_steps_choose_output(steps, error) && write_rows(&writer, error);
}
