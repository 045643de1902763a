/* The value of `time=`. Unlike a time in a row, it is a period: 2020-02 lasts a month. */
#include "geo/terms.h"

#include "base/error.h"

typedef struct {
    int64_t start, end;
} Period;

/* Reads the next two digits of a date or clock, if there are any, with or without the separator. */
static bool take_part(Span *text, char separator, int *value)
{
    Span rest = *text;
    span_take(&rest, separator);
    if (!calendar_take_number(&rest, 2, 2, value))
        return false;
    *text = rest;
    return true;
}

/* Returns the length of the last unit given, or 0 if the clock is malformed. */
static int64_t take_clock(Span *text, CivilTime *civil)
{
    if (!calendar_take_number(text, 2, 2, &civil->hour))
        return 0;
    if (!take_part(text, ':', &civil->minute))
        return HOUR_US;
    if (!take_part(text, ':', &civil->second))
        return MINUTE_US;
    int64_t unit = SECOND_US;
    if (!span_take(text, '.'))
        return unit;
    for (size_t i = 0, digits = span_digits(*text); i < digits; i++) {
        if (unit == 1 && text->data[i] != '0')
            return 0;
        unit = MAX(unit / 10, 1);
    }
    return calendar_take_fraction(text, &civil->microsecond) ? unit : 0;
}

static bool read_period(Span text, Period *period)
{
    CivilTime civil = {.month = 1, .day = 1};
    /* Six digits could as well be a date with a short year. */
    if (span_digits(text) == 6 || !calendar_take_number(&text, 4, 4, &civil.year))
        return false;
    bool has_month = take_part(&text, '-', &civil.month);
    if (!has_month || !take_part(&text, '-', &civil.day)) {
        bool same_year = has_month && civil.month < 12;
        CivilTime next = {civil.year + !same_year, same_year ? civil.month + 1 : 1, .day = 1};
        return text.size == 0 && calendar_time(&civil, &period->start) && calendar_time(&next, &period->end);
    }
    int64_t unit = DAY_US;
    if (span_take_word(&text, "T") || span_take(&text, ' ')) {
        unit = take_clock(&text, &civil);
        calendar_take_zone(&text, &civil.zone_minutes);
    } else {
        span_take(&text, 'Z');
    }
    if (unit == 0 || text.size > 0 || !calendar_time(&civil, &period->start))
        return false;
    period->end = period->start + unit;
    return true;
}

static bool parse_period(const char *text, Period *period, GError **error)
{
    if (read_period(span_of(text), period))
        return true;
    return fail(
        error, EINVAL,
        "\"%s\" is not a time such as 2020-02, 2020-02-01 or 20200201T120000.250Z (to the microsecond)",
        span_excerpt(span_of(text)).text);
}

bool time_term_parse(const char *from, const char *to, int64_t *min, int64_t *max, GError **error)
{
    Period first = {TIME_NONE + 1, 0}, last = {INT64_MAX, 0};
    if ((*from || !to) && !parse_period(from, &first, error))
        return false;
    if (to && *to && !parse_period(to, &last, error))
        return false;
    if (first.start > last.start)
        return fail(error, EINVAL, "the range ends before it starts");
    *min = first.start;
    *max = (to ? last.start : first.end) - 1;
    return true;
}
