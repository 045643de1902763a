/* The hours of each day, in UTC, during which a link may be used. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Minutes after midnight. They may wrap around it, and are equal for the whole day. */
typedef struct {
    int from, until;
} Hours;

/* Reads "22:00-06:00". Fails with EINVAL. */
bool hours_parse(const char *text, Hours *hours, GError **error);

/* `time_s` counts from the epoch. */
bool hours_include(Hours hours, int64_t time_s);

/* How many seconds from `now_s` it takes to work for `work_s`, only at times that both include. It is
 * infinite if they have none in common. */
double hours_time_needed(Hours one, Hours other, int64_t now_s, double work_s);
