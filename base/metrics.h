/* What a process counts, and the text that Prometheus reads it from. docs/watching.md lists the names.
 * Thread-safe. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

typedef enum {
    COUNTER_RECEIVED_BYTES, /* over the data channel */
    COUNTER_SENT_BYTES,
    COUNTER_WARNINGS,
    COUNTER_CALLS,
    COUNTER_COUNT
} Counter;

void metrics_add(Counter counter, uint64_t amount);
uint64_t metrics_get(Counter counter);

/* Counts a call that this process has served. `name` is one of a fixed set, and lasts as long as the process.
 */
void metrics_count_call(const char *name, bool failed, int64_t took_us);

/* Writing. A family comes before its samples. Names get "atlas_" in front; `labels` are keys and values in
 * turn, up to a NULL, or NULL for none. */
void metrics_family(GString *out, const char *name, const char *type, const char *help);
void metrics_sample(GString *out, const char *name, const char *const *labels, double value);

/* A family with one sample. */
void metrics_gauge(GString *out, const char *name, const char *help, double value);

#define LABELS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* All of the above, and the process's own memory and time. */
void metrics_write_common(GString *out);
