#include "cli/watch.h"

#include "base/clock.h"
#include "base/text.h"
#include "cli/output.h"

#include <inttypes.h>

enum {
    DEFAULT_WAIT_SECONDS = 10,
    MAX_WAIT_SECONDS = 86400
};

char *watch_rate_option;
int watch_wait_option = DEFAULT_WAIT_SECONDS;

typedef struct {
    const Atlas__Progress *last;
    json_t *failures, *notes;
} Watch;

static void take_progress(const void *reply, void *context)
{
    const Atlas__Progress *progress = reply;
    Watch *watch = context;
    watch->last = progress;
    for (size_t i = 0; i < progress->n_notes; i++) {
        output_note("%s", progress->notes[i]);
        json_array_append_new(watch->notes, output_text(progress->notes[i]));
    }
    for (size_t i = 0; i < progress->n_failures; i++) {
        output_note("%s", progress->failures[i]);
        json_array_append_new(watch->failures, output_text(progress->failures[i]));
    }
    if (progress->done_bytes < progress->total_bytes)
        output_progress(progress->done_bytes, progress->total_bytes);
}

const Atlas__Progress *watch_call(Invocation *invocation, const char *method, const void *request,
                                  GError **error)
{
    Watch watch = {MESSAGE_NEW(invocation->arena, progress), json_array(), json_array()};
    bool done = command_stream(invocation, method, request, take_progress, &watch, error);
    output_end_progress();
    json_auto_t *json =
        json_pack("{s:I, s:I, s:o, s:o}", "objects", (json_int_t)watch.last->done, "bytes",
                  (json_int_t)watch.last->done_bytes, "failures", watch.failures, "notes", watch.notes);
    for (size_t i = 0; i < watch.last->n_tallies; i++)
        json_object_set_new(json, watch.last->tallies[i]->name,
                            json_integer((json_int_t)watch.last->tallies[i]->count));
    if (invocation->json && (done || json_array_size(watch.failures)))
        output_json(json_incref(json));
    return done ? watch.last : NULL;
}

bool watch_and_sum_up(Invocation *invocation, const char *method, const void *request, const char *verb,
                      const char *thing, GError **error)
{
    const Atlas__Progress *last = watch_call(invocation, method, request, error);
    if (!last || invocation->json)
        return last;
    g_autoptr(GString) line = g_string_new(verb);
    if (thing)
        g_string_append_printf(line, " %" PRIu64 " %s%s, %s", last->done, thing, last->done == 1 ? "" : "s",
                               output_bytes((double)last->done_bytes));
    for (size_t i = 0; i < last->n_tallies; i++)
        g_string_append_printf(line, "%s %" PRIu64 " %s", i ? "," : ":", last->tallies[i]->count,
                               last->tallies[i]->name);
    output_line("%s", line->str);
    return true;
}

bool watch_rate(double *rate, GError **error)
{
    g_autoptr(GError) cause = NULL;
    return !watch_rate_option || text_parse_quantity(watch_rate_option, rate, &cause) ||
           fail_misuse(error, "--rate: %s", cause->message);
}

bool watch_wait_ms(uint32_t *wait_ms, GError **error)
{
    *wait_ms = (uint32_t)(watch_wait_option * SECOND_US / MILLISECOND_US);
    return (watch_wait_option >= 0 && watch_wait_option <= MAX_WAIT_SECONDS) ||
           fail_misuse(error, "--wait must be from 0 to %d seconds", MAX_WAIT_SECONDS);
}
