#include "geo/cf_time.h"

#include "base/error.h"

#include <float.h>
#include <math.h>

#define MAX_YEAR 9999
#define EPOCH_YEAR 1970
/* The Julian year 1 began two days before the Gregorian. */
#define JULIAN_LEAD_DAYS 2

static const CivilTime REFORM = {.year = 1582, .month = 10, .day = 15};

static bool is_leap(CfCalendar calendar, int year)
{
    if (calendar == CF_GREGORIAN)
        return year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    return calendar == CF_ALL_LEAP || (calendar == CF_JULIAN && year % 4 == 0);
}

static int month_days(CfCalendar calendar, int year, int month)
{
    static const int DAYS[] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};
    return calendar == CF_360_DAY ? 30 : DAYS[month - 1] + (month == 2 && is_leap(calendar, year));
}

static int64_t days_before_year(CfCalendar calendar, int year)
{
    /* A whole cycle is added so that year 0 divides as the others do. */
    int64_t past = year - 1, shifted = past + 400;
    if (calendar == CF_GREGORIAN)
        return past * 365 + shifted / 4 - shifted / 100 + shifted / 400 - 97;
    if (calendar == CF_JULIAN)
        return past * 365 + shifted / 4 - 100 - JULIAN_LEAD_DAYS;
    return past * (calendar == CF_360_DAY ? 360 : 365 + (calendar == CF_ALL_LEAP));
}

static int64_t day_number(CfCalendar calendar, const CivilTime *civil)
{
    int64_t days = days_before_year(calendar, civil->year) + civil->day - 1;
    for (int month = 1; month < civil->month; month++)
        days += month_days(calendar, civil->year, month);
    return days;
}

static CfCalendar in_force(CfCalendar calendar, int64_t day)
{
    if (calendar != CF_STANDARD)
        return calendar;
    return day >= day_number(CF_GREGORIAN, &REFORM) ? CF_GREGORIAN : CF_JULIAN;
}

static bool find_calendar(const char *name, CfCalendar *calendar)
{
    static const struct {
        const char *name;
        CfCalendar calendar;
    } NAMES[] = {{"standard", CF_STANDARD}, {"gregorian", CF_STANDARD}, {"proleptic_gregorian", CF_GREGORIAN},
                 {"utc", CF_GREGORIAN},     {"julian", CF_JULIAN},      {"noleap", CF_NO_LEAP},
                 {"365_day", CF_NO_LEAP},   {"all_leap", CF_ALL_LEAP},  {"366_day", CF_ALL_LEAP},
                 {"360_day", CF_360_DAY}};
    for (size_t i = 0; i < G_N_ELEMENTS(NAMES); i++) {
        *calendar = NAMES[i].calendar;
        if (!name || g_ascii_strcasecmp(name, NAMES[i].name) == 0)
            return true;
    }
    return false;
}

/* Months and years have one length only where every one has. 0 for a unit that is not read. */
static int64_t find_unit_us(const char *name, CfCalendar calendar)
{
    const struct {
        const char *names;
        int64_t us;
    } UNITS[] = {{" microsecond us ", 1},
                 {" millisecond msec ms ", 1000},
                 {" second sec s ", SECOND_US},
                 {" minute min ", MINUTE_US},
                 {" hour hr h ", HOUR_US},
                 {" day d ", DAY_US},
                 {" week ", 7 * DAY_US},
                 {" month ", calendar == CF_360_DAY ? 30 * DAY_US : 0},
                 {" year ", calendar >= CF_NO_LEAP ? days_before_year(calendar, 2) * DAY_US : 0}};
    size_t size = strlen(name);
    g_autofree char *singular =
        g_strdup_printf(" %.*s ", (int)(size - (size > 2 && name[size - 1] == 's')), name);
    for (size_t i = 0; i < G_N_ELEMENTS(UNITS); i++) {
        if (strstr(UNITS[i].names, singular))
            return UNITS[i].us;
    }
    return 0;
}

static void skip_spaces(Span *text)
{
    while (span_take(text, ' '))
        continue;
}

static bool parse_origin(Span text, CivilTime *civil)
{
    *civil = (CivilTime){.month = 1, .day = 1};
    skip_spaces(&text);
    if (!calendar_take_number(&text, 1, 4, &civil->year))
        return false;
    if (span_take(&text, '-') && calendar_take_number(&text, 1, 2, &civil->month) && span_take(&text, '-'))
        calendar_take_number(&text, 1, 2, &civil->day);
    span_take(&text, 't');
    skip_spaces(&text);
    if (calendar_take_number(&text, 1, 2, &civil->hour) && span_take(&text, ':') &&
        calendar_take_number(&text, 1, 2, &civil->minute) && span_take(&text, ':') &&
        calendar_take_number(&text, 1, 2, &civil->second) && span_take(&text, '.'))
        calendar_take_fraction(&text, &civil->microsecond);
    skip_spaces(&text);
    if (!calendar_take_zone(&text, &civil->zone_minutes) && !span_take_word(&text, "0:00"))
        span_take_word(&text, "00:00");
    skip_spaces(&text);
    return text.size == 0 && civil->month >= 1 && civil->month <= 12 && civil->day >= 1 && civil->day <= 31;
}

bool cf_units_are_time(const char *units)
{
    return units && strcasestr(units, " since ");
}

bool cf_clock_parse(const char *units, const char *calendar, CfClock *clock, GError **error)
{
    Excerpt shown = span_excerpt(span_of(units));
    if (!find_calendar(calendar, &clock->calendar))
        return fail(error, EINVAL, "the calendar \"%s\" is not one of CF's",
                    span_excerpt(span_of(calendar)).text);
    g_autofree char *lower = g_ascii_strdown(units, -1);
    g_auto(GStrv) sides = g_strsplit(lower, " since ", 2);
    CivilTime origin;
    if (g_strv_length(sides) != 2 || !parse_origin(span_of(sides[1]), &origin))
        return fail(error, EINVAL, "the units \"%s\" do not end in a date", shown.text);
    clock->unit_us = find_unit_us(g_strstrip(sides[0]), clock->calendar);
    int64_t day = day_number(in_force(clock->calendar, day_number(CF_GREGORIAN, &origin)), &origin);
    clock->origin_us = day * DAY_US + origin.hour * HOUR_US +
                       (origin.minute - origin.zone_minutes) * MINUTE_US + origin.second * SECOND_US +
                       origin.microsecond;
    if (g_str_has_prefix(sides[0], "nanosecond"))
        clock->unit_us = -1000;
    return clock->unit_us || fail(error, EINVAL, "the units \"%s\" have no fixed length", shown.text);
}

void cf_append_civil(const CivilTime *civil, GString *out)
{
    g_string_append_printf(out, "%04d-%02d-%02dT%02d:%02d:%02d", civil->year, civil->month, civil->day,
                           civil->hour, civil->minute, civil->second);
    if (civil->microsecond % 1000)
        g_string_append_printf(out, ".%06d", civil->microsecond);
    else if (civil->microsecond)
        g_string_append_printf(out, ".%03d", civil->microsecond / 1000);
    g_string_append_c(out, 'Z');
}

static int64_t floor_to(int64_t value, int64_t unit)
{
    return value - (value % unit + unit) % unit;
}

static void append_time(CfCalendar declared, int64_t time, GString *out)
{
    int64_t day = floor_to(time, DAY_US) / DAY_US, clock_us = time - day * DAY_US;
    CfCalendar calendar = in_force(declared, day);
    if (day < days_before_year(calendar, 0) || day >= days_before_year(calendar, MAX_YEAR + 1))
        return;
    CivilTime civil = {(int)MAX(day / 366, 0),
                       1,
                       0,
                       (int)(clock_us / HOUR_US),
                       (int)(clock_us / MINUTE_US % 60),
                       (int)(clock_us / SECOND_US % 60),
                       (int)(clock_us % SECOND_US),
                       0};
    while (days_before_year(calendar, civil.year + 1) <= day)
        civil.year++;
    for (day -= days_before_year(calendar, civil.year); day >= month_days(calendar, civil.year, civil.month);
         civil.month++)
        day -= month_days(calendar, civil.year, civil.month);
    civil.day = (int)day + 1;
    cf_append_civil(&civil, out);
}

void cf_clock_append(const CfClock *clock, double count, bool single, GString *out)
{
    long double span =
        clock->unit_us > 0 ? (long double)count * clock->unit_us : (long double)count / -clock->unit_us;
    if (!(fabsl(span) < (long double)(MAX_YEAR + 1) * 366 * DAY_US))
        return;
    int64_t time = clock->origin_us + llroundl(span), second = floor_to(time + SECOND_US / 2, SECOND_US);
    if ((long double)llabs(time - second) <= fabsl(span) * (single ? FLT_EPSILON : DBL_EPSILON))
        time = second;
    append_time(clock->calendar, time, out);
}

void cf_append_time(int64_t time, GString *out)
{
    append_time(CF_GREGORIAN, time + days_before_year(CF_GREGORIAN, EPOCH_YEAR) * DAY_US, out);
}
