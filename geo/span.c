#include "geo/span.h"

#include "base/text.h"

bool span_has_any(Span span, const char *set)
{
    for (size_t i = 0; i < span.size; i++) {
        if (span.data[i] && strchr(set, span.data[i]))
            return true;
    }
    return false;
}

bool span_has_digit(Span span)
{
    return span_has_any(span, "0123456789");
}

int span_compare(Span a, Span b)
{
    int order = a.size && b.size ? memcmp(a.data, b.data, MIN(a.size, b.size)) : 0;
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

bool span_is_utf8(Span span)
{
    const char *stop;
    while (!g_utf8_validate_len(span.data, span.size, &stop)) {
        if (*stop)
            return false;
        span_skip(&span, (size_t)(stop - span.data) + 1);
    }
    return true;
}

Excerpt span_excerpt(Span span)
{
    g_autofree char *start = g_strndup(span.data, MIN(span.size, EXCERPT_BYTES));
    g_autofree char *shown = text_printable(start);
    Excerpt excerpt;
    g_snprintf(excerpt.text, sizeof excerpt.text, "%s%s", shown, span.size > EXCERPT_BYTES ? "..." : "");
    return excerpt;
}
