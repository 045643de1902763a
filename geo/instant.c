#include "geo/instant.h"

static bool take_separator(Span *text)
{
    return span_take(text, '-') || span_take(text, '/') || span_take(text, '.');
}

/* What stands between the words of a date such as "Feb. 1, 2020". */
static void skip_punctuation(Span *text)
{
    while (take_separator(text) || span_take(text, ' ') || span_take(text, ','))
        continue;
}

static bool take_year_first(Span *text, CivilTime *civil)
{
    calendar_take_number(text, 4, 4, &civil->year);
    if (!take_separator(text))
        return calendar_take_number(text, 2, 2, &civil->month) &&
               calendar_take_number(text, 2, 2, &civil->day);
    return (calendar_take_number(text, 1, 2, &civil->month) || calendar_take_month(text, &civil->month)) &&
           take_separator(text) && calendar_take_number(text, 1, 2, &civil->day) && !span_digits(*text);
}

static bool take_named_month(Span *text, CivilTime *civil)
{
    calendar_take_weekday(text);
    skip_punctuation(text);
    bool day_first = calendar_take_number(text, 1, 2, &civil->day);
    skip_punctuation(text);
    if (!calendar_take_month(text, &civil->month))
        return false;
    skip_punctuation(text);
    if (!day_first && (!calendar_take_number(text, 1, 2, &civil->day) || span_digits(*text)))
        return false;
    skip_punctuation(text);
    return calendar_take_number(text, 4, 4, &civil->year) && !span_digits(*text);
}

/* Reads 01/02/2024 as day first, for the caller to correct. */
static bool take_year_last(Span *text, CivilTime *civil)
{
    Span rest = *text;
    if (!calendar_take_number(&rest, 1, 2, &civil->day) || !take_separator(&rest) ||
        !calendar_take_number(&rest, 1, 2, &civil->month) || !take_separator(&rest) ||
        !calendar_take_number(&rest, 4, 4, &civil->year) || span_digits(rest))
        return false;
    *text = rest;
    return true;
}

static bool take_clock(Span *text, CivilTime *civil)
{
    size_t digits = span_digits(*text);
    bool seconds;
    if (digits == 4 || digits == 6) {
        calendar_take_number(text, 2, 2, &civil->hour);
        calendar_take_number(text, 2, 2, &civil->minute);
        seconds = calendar_take_number(text, 2, 2, &civil->second);
    } else {
        if (!calendar_take_number(text, 1, 2, &civil->hour))
            return false;
        if (span_take(text, ':') && !calendar_take_number(text, 1, 2, &civil->minute))
            return false;
        seconds = span_take(text, ':');
        if (seconds && !calendar_take_number(text, 1, 2, &civil->second))
            return false;
    }
    if (seconds && (span_take(text, '.') || span_take(text, ',')))
        return calendar_take_fraction(text, &civil->microsecond);
    return true;
}

/* Reads whatever follows the date. */
static InstantResult take_tail(Span text, CivilTime *civil, Instant *instant)
{
    if (text.size == 0 || (text.size == 1 && *text.data == 'Z'))
        return INSTANT_OK;
    if (!span_take(&text, 'T') && !span_take(&text, 't') && !span_take(&text, '_'))
        span_take(&text, ',');
    while (span_take(&text, ' '))
        continue;
    if (!take_clock(&text, civil))
        return INSTANT_NONE;
    instant->has_clock = true;
    span_take(&text, ' ');
    if (text.size >= 2 && calendar_take_meridiem(&text, &civil->hour))
        span_take(&text, ' ');
    if (text.size == 0)
        return INSTANT_OK;
    if (!calendar_take_zone(&text, &civil->zone_minutes))
        return g_ascii_isalpha(*text.data) ? INSTANT_ZONE : INSTANT_NONE;
    /* An offset fixes the instant, whatever name follows it. */
    if (text.size >= 2 && *text.data == ' ' && (g_ascii_isalpha(text.data[1]) || text.data[1] == '('))
        return INSTANT_OK;
    return text.size == 0 || *text.data == '[' ? INSTANT_OK : INSTANT_NONE;
}

/* Above 99 unless both are digits. */
static inline unsigned two_digits(const char *at)
{
    unsigned tens = (unsigned char)at[0] - (unsigned)'0', units = (unsigned char)at[1] - (unsigned)'0';
    return tens < 10 && units < 10 ? tens * 10 + units : UINT8_MAX;
}

/* Most files have just this: 2020-02-01T12:00:00, in UTC. */
static inline bool parse_usual(Span text, int64_t *time)
{
    const char *at = text.data;
    size_t size = sizeof "2020-02-01T12:00:00" - 1;
    if ((text.size != size && (text.size != size + 1 || at[size] != 'Z')) || at[4] != '-' || at[7] != '-' ||
        (at[10] != 'T' && at[10] != ' ') || at[13] != ':' || at[16] != ':')
        return false;
    unsigned century = two_digits(at), year = two_digits(at + 2);
    CivilTime civil = {(int)(century * 100 + year), (int)two_digits(at + 5),
                       (int)two_digits(at + 8),     (int)two_digits(at + 11),
                       (int)two_digits(at + 14),    .second = (int)two_digits(at + 17)};
    return century < 100 && year < 100 && calendar_time(&civil, time);
}

InstantResult instant_parse(Span text, DateOrder order, Instant *instant)
{
    *instant = (Instant){0};
    instant->has_clock = parse_usual(text, &instant->time);
    if (instant->has_clock)
        return INSTANT_OK;
    CivilTime civil = {0};
    bool either_way = false;
    if (span_digits(text) >= 4) {
        if (!take_year_first(&text, &civil))
            return INSTANT_NONE;
    } else if (take_year_last(&text, &civil)) {
        if (civil.day > 12 || civil.month > 12)
            instant->proves = civil.day > 12 ? ORDER_DAY_FIRST : ORDER_MONTH_FIRST;
        either_way = !instant->proves && civil.day != civil.month;
        if ((instant->proves ? instant->proves : order) == ORDER_MONTH_FIRST)
            civil = (CivilTime){.year = civil.year, .month = civil.day, .day = civil.month};
    } else if (!take_named_month(&text, &civil)) {
        return INSTANT_NONE;
    }
    InstantResult result = take_tail(text, &civil, instant);
    if (!calendar_time(&civil, &instant->time))
        return INSTANT_NONE;
    if (result != INSTANT_OK)
        return result;
    if (order == ORDER_UNKNOWN)
        return either_way ? INSTANT_AMBIGUOUS : INSTANT_OK;
    return instant->proves && instant->proves != order ? INSTANT_CONTRARY : INSTANT_OK;
}
