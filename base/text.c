#include "base/text.h"

#include "base/error.h"

#include <math.h>
#include <string.h>

#define MAX_DURATION_SECONDS (100 * 365.25 * 86400)

enum {
    NAME_MAX_CHARS = 48
};

char *text_printable(const char *text)
{
    GString *out = g_string_new(NULL);
    while (*text) {
        gunichar c = g_utf8_get_char_validated(text, -1);
        if (!g_unichar_validate(c) || g_unichar_iscntrl(c)) {
            g_string_append_printf(out, "\\x%02x", (unsigned char)*text++);
        } else {
            g_string_append_unichar(out, c);
            text = g_utf8_next_char(text);
        }
    }
    return g_string_free(out, FALSE);
}

bool text_parse_quantity(const char *text, double *quantity, GError **error)
{
    static const char prefixes[] = "KMGTP";
    char *unit = NULL;
    double value = g_ascii_strtod(text, &unit);
    const char *prefix = *unit ? strchr(prefixes, g_ascii_toupper(*unit)) : NULL;
    if (prefix) {
        bool binary = unit[1] == 'i';
        value *= pow(binary ? 1024 : 1000, (double)(prefix - prefixes + 1));
        unit += binary ? 2 : 1;
    }
    bool plain_unit = !*unit || g_str_equal(unit, "B") || g_str_equal(unit, "B/s");
    if (!g_ascii_isdigit(*text) || !plain_unit || !(value < (double)INT64_MAX))
        return fail(error, EINVAL, "'%s' is not a quantity such as 512, 200M or 1.5Gi", text);
    *quantity = value;
    return true;
}

bool text_check_name(const char *name, GError **error)
{
    size_t length = strspn(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-_");
    if (!g_ascii_isalnum(*name) || name[length] || length > NAME_MAX_CHARS)
        return fail(error, EINVAL, "'%s' is not a name: use up to %d letters, digits, '-' and '_'", name,
                    NAME_MAX_CHARS);
    return true;
}

bool text_parse_duration(const char *text, double *seconds, GError **error)
{
    static const char units[] = "smhd";
    static const double lengths[] = {1, 60, 3600, 86400};
    char *end = NULL;
    double value = g_ascii_strtod(text, &end);
    const char *unit = *end && !end[1] ? strchr(units, *end) : NULL;
    *seconds = unit ? value * lengths[unit - units] : 0;
    return (g_ascii_isdigit(*text) && (unit || (!*end && value == 0)) && *seconds <= MAX_DURATION_SECONDS) ||
           fail(error, EINVAL, "'%s' is not a length of time such as 0, 30s, 5m, 12h or 7d", text);
}

bool text_path_is_within(const char *path, const char *directory)
{
    size_t length = strlen(directory);
    return strncmp(path, directory, length) == 0 &&
           (!length || directory[length - 1] == '/' || !path[length] || path[length] == '/');
}

char *text_hex(const uint8_t *bytes, size_t count)
{
    GString *hex = g_string_new(NULL);
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(hex, "%02x", bytes[i]);
    return g_string_free(hex, FALSE);
}
