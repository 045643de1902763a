/* Encodings, and the way from each to UTF-8. They go by their names in iconv(3); "" is UTF-8. */
#pragma once

#include "geo/records/feed.h"

#define BYTE_ORDER_MARK "\ufeff"
#define CHARSET_SNIFF_BYTES 512
#define CHARSET_GUESSES "UTF-8, and does not read as Windows-1252"
#define CHARSET_REMEDY "name the code page with the policy key encoding, such as windows-1250"

/* The encoding that the first bytes of a file show, by a byte-order mark or by the zeros in wide ASCII. */
const char *charset_sniff(Span start);

/* Whether `name` is a value for the policy key `encoding`. Fails with EINVAL. */
bool charset_check(const char *name, GError **error);

/* The text in UTF-8. A byte-order mark is kept, and a code that is not valid becomes a byte that is not valid
 * UTF-8. `name` has passed charset_check(). */
Feed *charset_decode(Feed *inner, const char *name);

/* Takes text that is not UTF-8 for Windows-1252, and appends it in UTF-8. Returns false if it would not then
 * read as a western European language does. */
bool charset_recode(Span text, GString *out);
