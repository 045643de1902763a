#include "geo/term.h"

#include "base/error.h"
#include "geo/number.h"

#define NUMBER_SEPARATORS ",_"

static const char *const OPERATORS[OP_COUNT] = {"!=", "<=", ">=", "=", "<", ">"};

char *term_list(const char *name, GError **error)
{
    if (*name != '+')
        error_set(error, EINVAL, "the terms of a view start with +");
    else if (strlen(name) > VIEW_MAX_BYTES)
        error_set(error, EINVAL, "the terms of a view have at most %d bytes", VIEW_MAX_BYTES);
    else
        return g_strdup(name + 1);
    return NULL;
}

bool term_each(const char *list, bool (*add)(const char *text, void *context, GError **error), void *context,
               GError **error)
{
    g_auto(GStrv) terms = g_strsplit_set(list, "+&", -1);
    if (g_strv_length(terms) > VIEW_MAX_TERMS)
        return fail(error, EINVAL, "a view has at most %d terms", VIEW_MAX_TERMS);
    for (char **term = terms; *term; term++) {
        if (!add(*term, context, error))
            return fail_prefix(error, "term \"%s\"", span_excerpt(span_of(*term)).text);
    }
    return true;
}

static bool unescape(const char *start, const char *end, char **text, GError **error)
{
    *text = g_uri_unescape_segment(start, end, NULL);
    if (!*text)
        return fail(error, EINVAL, "%% needs two hexadecimal digits, not 00; write %%25 for %% itself");
    return g_utf8_validate(*text, -1, NULL) || fail(error, EINVAL, "it is not UTF-8");
}

bool term_split(const char *text, Term *term, GError **error)
{
    const char *at = text + strcspn(text, "!=<>");
    while (term->op < OP_COUNT && !g_str_has_prefix(at, OPERATORS[term->op]))
        term->op++;
    if (term->op == OP_COUNT)
        return fail(error, EINVAL, "a term is NAME=VALUE, a comparison such as mag>=3, or partial");
    const char *value = at + strlen(OPERATORS[term->op]);
    const char *dots = strstr(value, "..");
    if (!*value || g_str_equal(value, ".."))
        return fail(error, EINVAL, "it has no value");
    if (strchr("=<>", *value))
        return fail(error, EINVAL, "the comparisons are =, !=, <, <=, > and >=");
    if (dots && term->op != OP_EQUAL)
        return fail(error, EINVAL, "a range goes with = only");
    if (dots && strstr(dots + 1, ".."))
        return fail(error, EINVAL,
                    "a range has two dots, once; write 0.5 for .5, and %%2E for a dot in text");
    return unescape(text, at, &term->name, error) && unescape(value, dots, &term->value, error) &&
           (!dots || unescape(dots + 2, NULL, &term->upper, error));
}

void term_clear(Term *term)
{
    g_free(term->name);
    g_free(term->value);
    g_free(term->upper);
}

size_t term_count_numbers(const Term *term)
{
    size_t count = 1;
    for (const char *at = term->value; (at = strpbrk(at, NUMBER_SEPARATORS)); at++)
        count++;
    return count;
}

bool term_read_numbers(const Term *term, double *numbers, size_t count, const char *form, GError **error)
{
    g_auto(GStrv) parts = g_strsplit_set(term->value, NUMBER_SEPARATORS, -1);
    bool valid = term->op == OP_EQUAL && !term->upper && g_strv_length(parts) == count;
    for (size_t i = 0; valid && i < count; i++)
        valid = number_parse(span_of(parts[i]), false, &numbers[i]);
    return valid || fail(error, EINVAL, "write it as %s, with %zu numbers", form, count);
}

bool term_check_point(double lon, double lat, GError **error)
{
    if (fabs(lat) > 90)
        return fail(error, EINVAL, "a latitude lies in -90..90, and comes after its longitude");
    return fabs(lon) <= 180 || fail(error, EINVAL, "a longitude lies in -180..180");
}

bool term_read_box(const Term *term, GeoBox *box, GError **error)
{
    double edges[4];
    if (!term_read_numbers(term, edges, 4, "bbox=WEST,SOUTH,EAST,NORTH", error))
        return false;
    *box = (GeoBox){edges[0], edges[1], edges[2], edges[3]};
    return term_check_point(box->west, box->south, error) && term_check_point(box->east, box->north, error) &&
           (box->south <= box->north || fail(error, EINVAL, "south is above north"));
}

bool term_check_shape_name(const Term *term, GError **error)
{
    return (term->op == OP_EQUAL && !term->upper && !strchr(term->value, '/') && *term->value != '.') ||
           fail(error, EINVAL, "write within=NAME, for a file in .shapes");
}
