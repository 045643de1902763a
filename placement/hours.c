#include "placement/hours.h"

#include "base/error.h"

#include <math.h>

enum {
    MINUTE_S = 60,
    HOUR_MINUTES = 60,
    DAY_MINUTES = 24 * HOUR_MINUTES,
    DAY_S = DAY_MINUTES * MINUTE_S
};

#define TIME_PATTERN "(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)"

static int minutes_of(const char *time)
{
    char *colon = NULL;
    int64_t hour = g_ascii_strtoll(time, &colon, 10);
    return (int)(hour * HOUR_MINUTES + g_ascii_strtoll(colon + 1, NULL, 10)) % DAY_MINUTES;
}

bool hours_parse(const char *text, Hours *hours, GError **error)
{
    if (!g_regex_match_simple("^" TIME_PATTERN "-" TIME_PATTERN "\\z", text, G_REGEX_RAW, 0))
        return fail(error, EINVAL, "hours are two times of day in UTC, such as 22:00-06:00");
    *hours = (Hours){minutes_of(text), minutes_of(strchr(text, '-') + 1)};
    return hours->from != hours->until || fail(error, EINVAL, "the two times of day are the same");
}

bool hours_include(Hours hours, int64_t time_s)
{
    int64_t minute = time_s % DAY_S / MINUTE_S;
    return hours.from < hours.until ? minute >= hours.from && minute < hours.until
                                    : minute >= hours.from || minute < hours.until;
}

double hours_time_needed(Hours one, Hours other, int64_t now_s, double work_s)
{
    double daily_s = 0;
    for (int64_t time_s = 0; time_s < DAY_S; time_s += MINUTE_S)
        daily_s += hours_include(one, time_s) && hours_include(other, time_s) ? MINUTE_S : 0;
    if (daily_s == 0 || isinf(work_s))
        return INFINITY;
    double days = MAX(ceil(work_s / daily_s) - 1, 0);
    work_s = MIN(work_s - days * daily_s, daily_s);
    for (int64_t time_s = now_s, span_s = 0;; time_s += span_s) {
        span_s = MINUTE_S - time_s % MINUTE_S;
        if (!hours_include(one, time_s) || !hours_include(other, time_s))
            continue;
        if (work_s <= (double)span_s)
            return days * DAY_S + (double)(time_s - now_s) + work_s;
        work_s -= (double)span_s;
    }
}
