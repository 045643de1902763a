/* A stretch of text that belongs to someone else. It need not end in a NUL, and may hold some. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const char *data;
    size_t size;
} Span;

static inline Span span_of(const char *text)
{
    return (Span){text, strlen(text)};
}

static inline void span_skip(Span *span, size_t count)
{
    span->data += count;
    span->size -= count;
}

/* Whether the text starts with `c`, which is then removed. */
static inline bool span_take(Span *span, char c)
{
    if (span->size == 0 || *span->data != c)
        return false;
    span_skip(span, 1);
    return true;
}

/* Whether the text starts with `word` in any ASCII case, which is then removed. */
static inline bool span_take_word(Span *span, const char *word)
{
    size_t size = strlen(word);
    if (span->size < size || g_ascii_strncasecmp(span->data, word, size) != 0)
        return false;
    span_skip(span, size);
    return true;
}

/* Whether the text ends with exactly `suffix`, which is then removed. */
static inline bool span_take_suffix(Span *span, const char *suffix)
{
    size_t size = strlen(suffix);
    if (span->size < size || memcmp(span->data + span->size - size, suffix, size) != 0)
        return false;
    span->size -= size;
    return true;
}

static inline void span_skip_white(Span *span)
{
    while (span->size && g_ascii_isspace(*span->data))
        span_skip(span, 1);
}

/* How many ASCII digits the text starts with. */
static inline size_t span_digits(Span span)
{
    size_t count = 0;
    while (count < span.size && span.data[count] >= '0' && span.data[count] <= '9')
        count++;
    return count;
}

static inline Span span_of_string(const GString *string)
{
    return (Span){string->str, string->len};
}

/* Makes room for `size` more bytes, and returns where they go. string_end_at() says how many were used. */
static inline char *string_reserve(GString *string, size_t size)
{
    size_t used = string->len;
    if (used + size >= string->allocated_len)
        g_string_truncate(g_string_set_size(string, used + size), used);
    return string->str + used;
}

static inline void string_end_at(GString *string, char *end)
{
    *end = '\0';
    string->len = (size_t)(end - string->str);
}

/* The text must not lie in the string. */
static inline void string_append(GString *string, Span text)
{
    char *at = string_reserve(string, text.size);
    string_end_at(string, text.size ? mempcpy(at, text.data, text.size) : at);
}

/* Whether any byte of the text is one of `set`. */
bool span_has_any(Span span, const char *set);

bool span_has_digit(Span span);

/* Orders by bytes, as strcmp() does. */
int span_compare(Span a, Span b);

/* Whether the text is UTF-8. NULs are allowed. */
bool span_is_utf8(Span span);

#define EXCERPT_BYTES 80

/* The start of a text, fit for a message. Each byte may have become an escape such as \xff. */
typedef struct {
    char text[EXCERPT_BYTES * (sizeof "\\xff" - 1) + sizeof "..."];
} Excerpt;

Excerpt span_excerpt(Span span);

static inline Span span_of_bytes(GBytes *bytes)
{
    return g_bytes_get_size(bytes) ? (Span){g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes)}
                                   : span_of("");
}
