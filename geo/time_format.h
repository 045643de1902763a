/* Times read by a stated format: "epoch", "epoch_ms", or the conversions of strptime(3) with %f for a
 * fraction of a second. The C library's own follows the locale, and has no %f. */
#pragma once

#include "geo/calendar.h"

#define TIME_FORMAT_MAX_BYTES 100

/* Whether `format` can be read and gives at least a year. Fails with EINVAL. */
bool time_format_check(const char *format, GError **error);

/* Reads all of `text` by a format that passes time_format_check(). */
bool time_format_parse(const char *format, Span text, int64_t *time);
