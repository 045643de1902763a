#include "geo/number.h"

#include <float.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#define MINUS_SIGN "\u2212"
#define DEGREE_SIGN "\u00b0"
#define SCALED_MAX UINT64_C(1000000000000000000)
#define EXPONENT_MAX 1000000000

/* Any integer of this many digits is a double. */
#define EXACT_DIGITS 15

static const double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

/* mantissa * 10^exponent, plus a little if `truncated`. */
typedef struct {
    bool negative, truncated;
    uint64_t mantissa;
    int64_t exponent;
    Span unsigned_text;
} Decimal;

static size_t take_mantissa_digits(Span *text, bool fraction, Decimal *decimal)
{
    size_t count = span_digits(*text);
    for (size_t i = 0; i < count; i++) {
        if (decimal->mantissa < SCALED_MAX) {
            decimal->mantissa = decimal->mantissa * 10 + (uint64_t)(text->data[i] - '0');
            decimal->exponent -= fraction;
        } else {
            decimal->truncated |= text->data[i] != '0';
            decimal->exponent += !fraction;
        }
    }
    span_skip(text, count);
    return count;
}

static bool take_sign(Span *text)
{
    if (span_take(text, '+'))
        return false;
    return span_take(text, '-') || (text->size && (*text->data & 0x80) && span_take_word(text, MINUS_SIGN));
}

static bool decimal_parse(Span text, bool allow_comma, Decimal *decimal)
{
    *decimal = (Decimal){.negative = take_sign(&text)};
    decimal->unsigned_text = text;
    size_t digits = take_mantissa_digits(&text, false, decimal);
    if (span_take(&text, '.') || (allow_comma && span_take(&text, ',')))
        digits += take_mantissa_digits(&text, true, decimal);
    if (digits == 0)
        return false;
    if (span_take(&text, 'e') || span_take(&text, 'E')) {
        bool negative = take_sign(&text);
        size_t count = span_digits(text);
        int64_t exponent = 0;
        for (size_t i = 0; i < count; i++)
            exponent = MIN(exponent * 10 + (text.data[i] - '0'), EXPONENT_MAX);
        decimal->exponent += negative ? -exponent : exponent;
        return count > 0 && count == text.size;
    }
    return text.size == 0;
}

static double slow_magnitude(const Decimal *decimal)
{
    if (decimal->truncated) {
        /* strtod() would stop at a comma, or at a minus sign in the exponent that is not ASCII. */
        Span digits = decimal->unsigned_text;
        g_autoptr(GString) copy = g_string_new_len(digits.data, (gssize)digits.size);
        g_string_replace(copy, MINUS_SIGN, "-", 1);
        return g_ascii_strtod(g_strdelimit(copy->str, ",", '.'), NULL);
    }
    char text[48];
    snprintf(text, sizeof text, "%" PRIu64 "e%" PRId64, decimal->mantissa, decimal->exponent);
    return g_ascii_strtod(text, NULL);
}

static double decimal_value(const Decimal *decimal)
{
    double magnitude;
    /* Where both operands are exact doubles, one operation rounds correctly. */
    if (decimal->mantissa > UINT64_C(1) << 53 || ABS(decimal->exponent) >= (int64_t)G_N_ELEMENTS(POWERS))
        magnitude = slow_magnitude(decimal);
    else if (decimal->exponent < 0)
        magnitude = (double)decimal->mantissa / POWERS[-decimal->exponent];
    else
        magnitude = (double)decimal->mantissa * POWERS[decimal->exponent];
    return decimal->negative ? -magnitude : magnitude;
}

static bool may_group_thousands(Span text)
{
    size_t whole = span_digits(text);
    if (whole == 0 || whole > 3 || *text.data == '0')
        return false;
    span_skip(&text, whole);
    return span_take(&text, '.') && text.size == 3 && span_digits(text) == 3;
}

typedef enum {
    PLAIN_NUMBER,
    PLAIN_TEXT,
    PLAIN_UNSURE,
} Plain;

/* Decides nearly every cell: a short number such as -12.5, or text that is far from being one. */
static inline Plain plain_parse(Span text, char mark, double *value)
{
    const char *at = text.data, *end = at + text.size, *after_mark = NULL;
    bool negative = text.size && *at == '-';
    uint64_t mantissa = 0;
    for (at += negative; at < end; at++) {
        unsigned digit = (unsigned char)*at - (unsigned)'0';
        if (digit < 10)
            mantissa = mantissa * 10 + digit;
        else if (*at == mark && !after_mark)
            after_mark = at + 1;
        else
            return *at == '-' || (*at > '9' && *at < 0x7f && (*at | 0x20) != 'e') ? PLAIN_TEXT : PLAIN_UNSURE;
    }
    size_t digits = text.size - negative - (after_mark != NULL);
    if (digits == 0 || digits > EXACT_DIGITS)
        return digits ? PLAIN_UNSURE : PLAIN_TEXT;
    *value = (double)(int64_t)mantissa / POWERS[after_mark ? end - after_mark : 0];
    *value = negative ? -*value : *value;
    return PLAIN_NUMBER;
}

bool number_parse(Span text, bool decimal_comma, double *value)
{
    Plain plain = plain_parse(text, decimal_comma ? ',' : '.', value);
    if (plain != PLAIN_UNSURE)
        return plain == PLAIN_NUMBER;
    Decimal decimal;
    if (!decimal_parse(text, decimal_comma, &decimal))
        return false;
    if (decimal_comma && may_group_thousands(decimal.unsigned_text))
        return false;
    *value = decimal_value(&decimal);
    return isfinite(*value);
}

bool number_parse_scaled(Span text, int power, int64_t *value, bool *exact)
{
    Decimal decimal;
    if (!decimal_parse(text, true, &decimal))
        return false;
    uint64_t whole = decimal.mantissa;
    int64_t exponent = decimal.exponent + power;
    *exact = !decimal.truncated;
    for (; exponent < 0 && whole; exponent++) {
        *exact &= whole % 10 == 0;
        whole /= 10;
    }
    for (; exponent > 0 && whole && whole <= SCALED_MAX; exponent--)
        whole *= 10;
    if (whole > SCALED_MAX)
        return false;
    *value = decimal.negative ? -(int64_t)whole - !*exact : (int64_t)whole;
    return true;
}

/* Subtracts in decimal, so that 200.1 lands on the same double as -159.9 and so on the edge of such a box. */
static double less_360(Decimal decimal, double degrees)
{
    if (decimal.truncated || decimal.exponent > 0)
        return degrees - 360;
    uint64_t turn = 360;
    for (int64_t i = decimal.exponent; i < 0; i++)
        turn *= 10;
    if (decimal.mantissa > turn)
        return 0;
    decimal.mantissa = turn - decimal.mantissa;
    decimal.negative = true;
    return decimal_value(&decimal);
}

/* Reads such spellings as "12.5 S", "W 3,2" and "48.1°N". */
static bool decorated_parse(Span text, Axis axis, Decimal *decimal)
{
    const char *letters = axis == AXIS_LAT ? "NnSs" : "EeWw";
    char letter = 0;
    if (span_has_any((Span){text.data, 1}, letters)) {
        letter = *text.data;
        span_skip(&text, 1);
        span_take(&text, ' ');
    } else if (span_has_any((Span){text.data + text.size - 1, 1}, letters)) {
        letter = text.data[--text.size];
        span_take_suffix(&text, " ");
    }
    if (span_take_suffix(&text, DEGREE_SIGN))
        span_take_suffix(&text, " ");
    if (!decimal_parse(text, true, decimal) || (letter && decimal->negative))
        return false;
    if (letter)
        decimal->negative = strchr("SsWw", letter) != NULL;
    return true;
}

static bool is_foreign(Span text)
{
    bool digit = false, mark = text.data[text.size - 1] == '-';
    for (size_t i = 0; i < text.size; i++) {
        const char *here = text.data + i;
        digit |= g_ascii_isdigit(*here);
        mark |= (*here & 0x80) || *here == '(' || *here == '\'' || *here == ':';
        mark |= *here == ' ' && i > 0 && g_ascii_isdigit(here[-1]) && i + 1 < text.size &&
                g_ascii_isdigit(here[1]);
        if ((*here & 0xc0) == 0xc0)
            digit |= g_unichar_isdigit(g_utf8_get_char_validated(here, (gssize)(text.size - i))) != FALSE;
    }
    return digit && mark;
}

CoordinateResult coordinate_parse(Span text, Axis axis, double *degrees)
{
    if (plain_parse(text, '.', degrees) == PLAIN_NUMBER && fabs(*degrees) <= (axis == AXIS_LAT ? 90 : 180))
        return COORDINATE_OK;
    Decimal decimal;
    if (text.size == 0)
        return COORDINATE_NONE;
    if (!decimal_parse(text, true, &decimal) && !decorated_parse(text, axis, &decimal))
        return is_foreign(text) ? COORDINATE_FOREIGN : COORDINATE_NONE;
    *degrees = decimal_value(&decimal);
    if (axis == AXIS_LON && *degrees > 180 && *degrees <= 360)
        *degrees = less_360(decimal, *degrees);
    return fabs(*degrees) <= (axis == AXIS_LAT ? 90 : 180) ? COORDINATE_OK : COORDINATE_NONE;
}

static void append_fixed(GString *out, bool negative, uint64_t mantissa, size_t decimals)
{
    char text[sizeof "-0." + G_N_ELEMENTS(POWERS)], *at = text + sizeof text;
    for (size_t i = 0; mantissa || i <= decimals; i++, mantissa /= 10) {
        if (i == decimals && i > 0)
            *--at = '.';
        *--at = (char)('0' + mantissa % 10);
    }
    if (negative)
        *--at = '-';
    string_append(out, (Span){at, (size_t)(text + sizeof text - at)});
}

static bool reads_as(double candidate, double value, bool single)
{
    return single ? (float)candidate == (float)value : candidate == value;
}

void number_append(GString *out, double value, bool single)
{
    double size = fabs(value);
    for (size_t decimals = 0; decimals <= EXACT_DIGITS && size * POWERS[decimals] < POWERS[EXACT_DIGITS];
         decimals++) {
        uint64_t mantissa = (uint64_t)llrint(size * POWERS[decimals]);
        if (reads_as((double)mantissa / POWERS[decimals], size, single)) {
            append_fixed(out, value < 0, mantissa, decimals);
            return;
        }
    }
    char format[16], text[G_ASCII_DTOSTR_BUF_SIZE] = "";
    for (int digits = single ? FLT_DIG : DBL_DIG; digits <= DBL_DECIMAL_DIG; digits++) {
        (void)snprintf(format, sizeof format, "%%.%dg", digits);
        if (reads_as(g_ascii_strtod(g_ascii_formatd(text, sizeof text, format, value), NULL), value, single))
            break;
    }
    g_string_append(out, text);
}
