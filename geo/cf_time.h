/* Times as the CF conventions give them: a count of units since a date, in one of several calendars. */
#pragma once

#include "geo/calendar.h"

typedef enum {
    CF_STANDARD, /* Julian until 1582, and then Gregorian. */
    CF_GREGORIAN,
    CF_JULIAN,
    CF_NO_LEAP,
    CF_ALL_LEAP,
    CF_360_DAY,
} CfCalendar;

typedef struct {
    CfCalendar calendar;
    int64_t unit_us;   /* If negative, how many units make a microsecond. */
    int64_t origin_us; /* From the start of the calendar's year 1. */
} CfClock;

/* Whether the units have the form of a time's, readable or not. */
bool cf_units_are_time(const char *units);

/* `calendar` may be NULL. Fails with EINVAL. */
bool cf_clock_parse(const char *units, const char *calendar, CfClock *clock, GError **error);

/* Appends the date and time in that calendar, spelled as in ISO 8601, or nothing outside the years 0 to 9999.
 * A time that is within the count's own precision of a whole second is that second. */
void cf_clock_append(const CfClock *clock, double count, bool single, GString *out);

/* The same spelling for a time that is given in parts, or as in calendar.h. */
void cf_append_civil(const CivilTime *civil, GString *out);
void cf_append_time(int64_t time, GString *out);
