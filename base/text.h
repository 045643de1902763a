/* Text that people type and read. Nothing here depends on the locale. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* `text` as valid UTF-8 on one line: control characters and stray bytes become \xNN. Use it on
 * users' text bound for a log, a terminal or a protobuf string. The caller frees the result. */
char *text_printable(const char *text);

/* Parses a quantity such as "512", "1.5G" or "200MB". K, M, G, T and P are powers of 1000;
 * Ki, Mi, Gi, Ti and Pi of 1024. Fails with EINVAL. */
bool text_parse_quantity(const char *text, double *quantity, GError **error);

/* Whether `name` can name a site or a client: up to 48 letters, digits, '-' and '_', the first a
 * letter or digit. Fails with EINVAL. */
bool text_check_name(const char *name, GError **error);

/* Parses a length of time such as "30s", "5m", "1.5h" or "7d", up to a hundred years. Only 0 needs no unit.
 * Fails with EINVAL. */
bool text_parse_duration(const char *text, double *seconds, GError **error);

/* Whether `path` is `directory` or lies below it. Both are clean, and "" holds every relative path. */
bool text_path_is_within(const char *path, const char *directory);

/* The caller frees the result. */
char *text_hex(const uint8_t *bytes, size_t count);
