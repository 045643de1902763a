#include "geo/apps/app.h"

#include "base/error.h"

const App *const apps_built_in[] = {&app_wc, &app_grep, &app_aggregate, &app_groupby, NULL};

const App *app_find(const char *name)
{
    const App *const *app = apps_built_in;
    while (*app && !g_str_equal((*app)->name, name))
        app++;
    return *app;
}

bool app_merge_lines(const App *app, AppMerge *merge, GString *text, GError **error)
{
    Span rest = {text->str, text->len};
    for (const char *end = NULL; (end = memchr(rest.data, '\n', rest.size));
         span_skip(&rest, (size_t)(end - rest.data) + 1))
        if (!app->merge(merge, (Span){rest.data, (size_t)(end - rest.data)}))
            return fail(error, EBADMSG, "a partial result of %s is malformed", app->name);
    g_string_erase(text, 0, rest.data - text->str);
    return true;
}

bool app_add_count(Span *text, uint64_t *sum)
{
    size_t digits = span_digits(*text);
    uint64_t count = 0;
    for (size_t i = 0; i < digits; i++)
        count = count * 10 + (uint64_t)(text->data[i] - '0');
    *sum += count;
    span_skip(text, digits);
    return digits && (!text->size || span_take(text, ' '));
}
