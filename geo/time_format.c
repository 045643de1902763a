#include "geo/time_format.h"

#include "base/error.h"
#include "geo/number.h"

#define CONVERSIONS "YymdejHkIlMSfpbBhaAzZsFTRDnt%"
#define YEAR_CONVERSIONS "YyFDs"
#define NUMERIC_CONVERSIONS "YymdejHkIlMS"

typedef struct {
    CivilTime civil;
    int day_of_year;
    Span meridiem;
    int64_t epoch;
    bool before_epoch; /* The sign, which `epoch` loses in -0.5. */
} Parts;

bool time_format_check(const char *format, GError **error)
{
    if (g_str_equal(format, "epoch") || g_str_equal(format, "epoch_ms"))
        return true;
    if (strlen(format) > TIME_FORMAT_MAX_BYTES)
        return fail(error, EINVAL, "a time format has at most %d bytes", TIME_FORMAT_MAX_BYTES);
    Excerpt shown = span_excerpt(span_of(format));
    bool year = false;
    for (const char *at = strchr(format, '%'); at; at = strchr(at + 2, '%')) {
        if (!at[1] || !strchr(CONVERSIONS, at[1]))
            return fail(error, EINVAL, "time format \"%s\": after %% comes one of %s", shown.text,
                        CONVERSIONS);
        year |= strchr(YEAR_CONVERSIONS, at[1]) != NULL;
    }
    if (!year)
        return fail(error, EINVAL,
                    "time format \"%s\" has no year: give epoch, epoch_ms or a format such as %%d/%%m/%%Y",
                    shown.text);
    return true;
}

/* Numbers that touch must have all their digits: by %H%M, "130" could be 1:30 or 13:00. */
static bool take_field(Span *text, size_t width, bool touching, int *value)
{
    if (!touching)
        span_skip_white(text);
    return calendar_take_number(text, touching ? width : 1, width, value);
}

static bool take_epoch(Span *text, Parts *parts)
{
    Span number = *text;
    parts->before_epoch = span_take(text, '-');
    span_skip(text, span_digits(*text));
    number.size -= text->size;
    bool exact;
    return number_parse_scaled(number, 6, &parts->epoch, &exact);
}

static bool take_format(Span *text, const char *format, Parts *parts);

static bool take_conversion(Span *text, char conversion, bool touching, Parts *parts)
{
    CivilTime *civil = &parts->civil;
    switch (conversion) {
    case 'Y':
        return take_field(text, 4, true, &civil->year);
    case 'y':
        if (!take_field(text, 2, true, &civil->year))
            return false;
        civil->year += civil->year < 69 ? 2000 : 1900;
        return true;
    case 'm':
        return take_field(text, 2, touching, &civil->month);
    case 'd':
    case 'e':
        return take_field(text, 2, touching, &civil->day);
    case 'j':
        return take_field(text, 3, touching, &parts->day_of_year) && parts->day_of_year > 0;
    case 'H':
    case 'k':
    case 'I':
    case 'l':
        return take_field(text, 2, touching, &civil->hour);
    case 'M':
        return take_field(text, 2, touching, &civil->minute);
    case 'S':
        return take_field(text, 2, touching, &civil->second);
    case 'f':
        return calendar_take_fraction(text, &civil->microsecond);
    case 'p':
        parts->meridiem = *text;
        return span_take_word(text, "am") || span_take_word(text, "pm");
    case 'b':
    case 'B':
    case 'h':
        return calendar_take_month(text, &civil->month);
    case 'a':
    case 'A':
        return calendar_take_weekday(text);
    case 'z':
    case 'Z':
        return calendar_take_zone(text, &civil->zone_minutes);
    case 's':
        return take_epoch(text, parts);
    case 'F':
        return take_format(text, "%Y-%m-%d", parts);
    case 'T':
        return take_format(text, "%H:%M:%S", parts);
    case 'R':
        return take_format(text, "%H:%M", parts);
    case 'D':
        return take_format(text, "%m/%d/%y", parts);
    case '%':
        return span_take(text, '%');
    default:
        span_skip_white(text);
        return true;
    }
}

static bool is_numeric(const char *format)
{
    return format[0] == '%' && strchr(NUMERIC_CONVERSIONS, format[1]);
}

static bool take_format(Span *text, const char *format, Parts *parts)
{
    bool after_number = false;
    while (*format) {
        bool number = is_numeric(format);
        if (*format == '%') {
            if (!take_conversion(text, format[1], after_number || is_numeric(format + 2), parts))
                return false;
            format++;
        } else if (g_ascii_isspace(*format)) {
            span_skip_white(text);
        } else if (!span_take(text, *format)) {
            return false;
        }
        after_number = number;
        format++;
    }
    return true;
}

bool time_format_parse(const char *format, Span text, int64_t *time)
{
    bool exact;
    if (g_str_equal(format, "epoch") || g_str_equal(format, "epoch_ms"))
        return number_parse_scaled(text, g_str_equal(format, "epoch") ? 6 : 3, time, &exact);
    Parts parts = {.civil = {.month = 1, .day = 1}, .epoch = TIME_NONE};
    if (!take_format(&text, format, &parts) || text.size > 0)
        return false;
    if (parts.epoch != TIME_NONE) {
        *time = parts.epoch + (parts.before_epoch ? -1 : 1) * parts.civil.microsecond;
        return true;
    }
    if (parts.meridiem.size && !calendar_take_meridiem(&parts.meridiem, &parts.civil.hour))
        return false;
    if (parts.day_of_year == 0)
        return calendar_time(&parts.civil, time);
    int64_t leap_day;
    if (parts.day_of_year > 365 + calendar_time(&(CivilTime){parts.civil.year, 2, .day = 29}, &leap_day))
        return false;
    parts.civil.month = parts.civil.day = 1;
    if (!calendar_time(&parts.civil, time))
        return false;
    *time += (parts.day_of_year - 1) * DAY_US;
    return true;
}
