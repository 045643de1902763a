#include "geo/calendar.h"

static const char *const MONTHS[] = {"january", "february", "march",     "april",   "may",      "june",
                                     "july",    "august",   "september", "october", "november", "december"};
static const char *const WEEKDAYS[] = {"monday", "tuesday",  "wednesday", "thursday",
                                       "friday", "saturday", "sunday"};

/* Days from 0001-01-01 to the start of `year`. */
static int64_t days_before_year(int year)
{
    int64_t past = year - 1;
    return past * 365 + past / 4 - past / 100 + past / 400;
}

bool calendar_time(const CivilTime *civil, int64_t *time)
{
    static const int DAYS_BEFORE[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    int year = civil->year, month = civil->month;
    if (year < 1 || month < 1 || month > 12 || civil->day < 1)
        return false;
    bool leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if (civil->day > DAYS_BEFORE[month] - DAYS_BEFORE[month - 1] + (leap && month == 2))
        return false;
    bool end_of_day = civil->hour == 24 && !civil->minute && !civil->second && !civil->microsecond;
    if ((civil->hour > 23 && !end_of_day) || civil->minute > 59 || civil->second > 60)
        return false;
    int64_t days = days_before_year(year) - days_before_year(1970) + DAYS_BEFORE[month - 1] +
                   (leap && month > 2) + civil->day - 1;
    *time = days * DAY_US + civil->hour * HOUR_US + (civil->minute - civil->zone_minutes) * MINUTE_US +
            civil->second * SECOND_US + civil->microsecond;
    return true;
}

bool calendar_take_fraction(Span *text, int *microsecond)
{
    size_t count = span_digits(*text);
    *microsecond = 0;
    for (size_t i = 0; i < 6; i++)
        *microsecond = *microsecond * 10 + (i < count ? text->data[i] - '0' : 0);
    span_skip(text, count);
    return count > 0;
}

/* The number, from 1, of the name that `text` starts with, or 0. */
static int take_name(Span *text, const char *const *names, int count)
{
    for (int i = 0; i < count; i++) {
        const char brief[] = {names[i][0], names[i][1], names[i][2], '\0'};
        if (span_take_word(text, names[i]) || span_take_word(text, brief))
            return i + 1;
    }
    return 0;
}

bool calendar_take_month(Span *text, int *month)
{
    *month = take_name(text, MONTHS, G_N_ELEMENTS(MONTHS));
    return *month > 0;
}

bool calendar_take_weekday(Span *text)
{
    return take_name(text, WEEKDAYS, G_N_ELEMENTS(WEEKDAYS)) > 0;
}

bool calendar_take_meridiem(Span *text, int *hour)
{
    if (*hour > 12)
        return false;
    bool afternoon = span_take_word(text, "pm");
    if (!afternoon && !span_take_word(text, "am"))
        return false;
    *hour = *hour % 12 + (afternoon ? 12 : 0);
    return true;
}

static bool take_offset(Span *text, int *zone_minutes)
{
    Span rest = *text;
    bool west = span_take(&rest, '-');
    if (!west && !span_take(&rest, '+'))
        return false;
    int hours, minutes = 0;
    if (!calendar_take_number(&rest, 1, span_digits(rest) == 3 ? 1 : 2, &hours))
        return false;
    if ((span_take(&rest, ':') || span_digits(rest)) && !calendar_take_number(&rest, 2, 2, &minutes))
        return false;
    if (hours > 23 || minutes > 59)
        return false;
    *zone_minutes = (west ? -1 : 1) * (hours * 60 + minutes);
    *text = rest;
    return true;
}

/* Those with one meaning. CST, IST, BST and AST each have several. */
static bool take_abbreviation(Span *text, int *zone_minutes)
{
    static const struct {
        const char *name;
        int minutes;
    } ZONES[] = {{"WET", 0},    {"WEST", 60},  {"CET", 60},    {"CEST", 120},  {"MEZ", 60},   {"MESZ", 120},
                 {"EET", 120},  {"EEST", 180}, {"SAST", 120},  {"JST", 540},   {"KST", 540},  {"HKT", 480},
                 {"SGT", 480},  {"AWST", 480}, {"ACST", 570},  {"ACDT", 630},  {"AEST", 600}, {"AEDT", 660},
                 {"NZST", 720}, {"NZDT", 780}, {"EST", -300},  {"EDT", -240},  {"MST", -420}, {"MDT", -360},
                 {"PST", -480}, {"PDT", -420}, {"AKST", -540}, {"AKDT", -480}, {"HST", -600}};
    for (size_t i = 0; text->size && g_ascii_isalpha(*text->data) && i < G_N_ELEMENTS(ZONES); i++) {
        if (text->size == strlen(ZONES[i].name) && span_take_word(text, ZONES[i].name)) {
            *zone_minutes = ZONES[i].minutes;
            return true;
        }
    }
    return false;
}

bool calendar_take_zone(Span *text, int *zone_minutes)
{
    *zone_minutes = 0;
    if (span_take(text, 'Z') || span_take(text, 'z') || take_abbreviation(text, zone_minutes))
        return true;
    bool named = span_take_word(text, "UTC") || span_take_word(text, "GMT");
    return take_offset(text, zone_minutes) || named;
}
