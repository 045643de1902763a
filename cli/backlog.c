#include "cli/backlog.h"

#include "base/clock.h"
#include "cli/output.h"
#include "proto/resources.h"

#include <inttypes.h>

/* A forecast that lies further ahead is of no use, and would not fit a time. */
#define LONGEST_FORECAST_S (100 * 365 * 86400.0)

const char *backlog_summary(const Atlas__FederationStatus *status)
{
    Lacking lacking = lacking_of(status);
    return status->n_backlog ? output_format(", %s, up to %s old", output_bytes((double)lacking.bytes),
                                             output_age(lacking.age_ns))
                             : "";
}

static int64_t age_ns(const Atlas__FederationStatus *status, const Atlas__Waiting *waiting)
{
    return MAX(status->clock_ns - waiting->oldest_ns, 0);
}

static bool has_forecast(const Atlas__Waiting *waiting)
{
    return waiting->seconds_left >= 0 && waiting->seconds_left < LONGEST_FORECAST_S;
}

json_t *backlog_json(const Atlas__FederationStatus *status)
{
    json_t *rows = json_array();
    for (size_t i = 0; i < status->n_backlog; i++) {
        const Atlas__Waiting *waiting = status->backlog[i];
        json_array_append_new(
            rows, json_pack("{s:s?, s:s?, s:I, s:I, s:I, s:o?, s:b, s:o?}", "from",
                            *waiting->source ? waiting->source : NULL, "to",
                            *waiting->target ? waiting->target : NULL, "objects",
                            (json_int_t)waiting->objects, "bytes", (json_int_t)waiting->bytes, "age_seconds",
                            (json_int_t)(age_ns(status, waiting) / SECOND_NS), "rate",
                            waiting->rate > 0 ? json_real(waiting->rate) : NULL, "paused", waiting->paused,
                            "seconds_left", has_forecast(waiting) ? json_real(waiting->seconds_left) : NULL));
    }
    return rows;
}

static const char *forecast_cell(const Atlas__Waiting *waiting)
{
    if (!*waiting->target)
        return "failed: 'atlasctl sync' says why";
    const char *time = has_forecast(waiting)
                           ? output_format("in %s", output_age((int64_t)(waiting->seconds_left * SECOND_NS)))
                           : "not known";
    return waiting->paused ? output_format("%s (outside its window)", time) : time;
}

void backlog_print(const Atlas__FederationStatus *status)
{
    if (!status->n_backlog) {
        output_line("no closed file is waiting for a replica");
        return;
    }
    Grid *grid = grid_new();
    grid_add(grid, "FROM", "TO", "OBJECTS", "BYTES", "OLDEST", "RATE", "DONE", NULL);
    for (size_t i = 0; i < status->n_backlog; i++) {
        const Atlas__Waiting *waiting = status->backlog[i];
        grid_add(grid, *waiting->source ? waiting->source : "-", *waiting->target ? waiting->target : "-",
                 output_format("%" PRIu64, waiting->objects), output_bytes((double)waiting->bytes),
                 output_age(age_ns(status, waiting)), waiting->rate > 0 ? output_rate(waiting->rate) : "-",
                 forecast_cell(waiting), NULL);
    }
    grid_print(grid);
}
