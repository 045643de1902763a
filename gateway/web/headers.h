/* The values of HTTP headers, by RFC 9110. All functions are pure, and take NULL for a header that is absent.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef enum {
    RANGE_WHOLE, /* there is none, it is malformed, or there are several */
    RANGE_PART,
    RANGE_BEYOND
} RangeKind;

/* Sets `*start` and `*length` to what should be sent of `size` bytes. */
RangeKind header_range(const char *value, uint64_t size, uint64_t *start, uint64_t *length);

/* Whether a list of entity tags is "*" or has `tag`, which is in quotes. With `weak`, W/ before it is
 * overlooked. */
bool header_has_tag(const char *value, const char *tag, bool weak);

bool header_accepts_gzip(const char *value);

typedef struct {
    char text[32];
} HttpDate;

HttpDate header_date(int64_t ns);

typedef struct {
    const char *extension, *type;
    bool compresses;
} MediaType;

/* By a name's extension. What a browser would run, or load into a page as code, is plain text. */
const MediaType *header_media_type(const char *name);
