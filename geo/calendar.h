/* The proleptic Gregorian calendar, and the pieces that every spelling of a time is made of. A time is a
 * count of microseconds since 1970 in UTC. Nothing here depends on TZ or the locale.
 *
 * Each calendar_take function removes what it reads from the front of `text`, and nothing if it fails. */
#pragma once

#include "geo/span.h"

#define SECOND_US INT64_C(1000000)
#define MINUTE_US (60 * SECOND_US)
#define HOUR_US (60 * MINUTE_US)
#define DAY_US (24 * HOUR_US)

/* Stands for the time of a row that has none. */
#define TIME_NONE INT64_MIN

typedef struct {
    int year, month, day, hour, minute, second, microsecond;
    int zone_minutes; /* East of Greenwich. */
} CivilTime;

/* False if there is no such date or time of day. 24:00:00 and a leap second run into what follows. */
bool calendar_time(const CivilTime *civil, int64_t *time);

/* Reads as many digits as there are, from `min` to `max` of them; `max` is at most 9. */
static inline bool calendar_take_number(Span *text, size_t min, size_t max, int *value)
{
    size_t count = span_digits((Span){text->data, MIN(text->size, max)});
    if (count < min)
        return false;
    *value = 0;
    for (size_t i = 0; i < count; i++)
        *value = *value * 10 + (text->data[i] - '0');
    span_skip(text, count);
    return true;
}

/* Reads the digits after a decimal mark. Those past the sixth are dropped. */
bool calendar_take_fraction(Span *text, int *microsecond);

/* Read an English name, whole or as three letters, in any case. */
bool calendar_take_month(Span *text, int *month);
bool calendar_take_weekday(Span *text);

/* Reads AM or PM and turns `*hour`, which must be at most 12, into an hour of the day. */
bool calendar_take_meridiem(Span *text, int *hour);

/* Reads Z, UTC, GMT, an offset (+01, -0330, +05:30, UTC+1), or a final abbreviation such as CET. */
bool calendar_take_zone(Span *text, int *zone_minutes);
