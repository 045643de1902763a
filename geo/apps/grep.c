/* Prints the lines that match a pattern, as `grep -a` does. */
#include "geo/apps/app.h"

#include "base/error.h"
#include "geo/records/csv.h"
#include "geo/records/feed.h"

#include <inttypes.h>
#include <regex.h>

#define BASIC_SPECIALS "\\.[*^$"

typedef struct {
    const char *fixed; /* the pattern, if it can be looked for as it is */
    regex_t regex;
    bool inverts, counts, hides_names;
    uint64_t count;
} Grep;

/* Puts the letters of the options in `letters`, and returns the pattern or NULL. */
static const char *read_options(char **args, GString *letters)
{
    for (; *args && **args == '-' && (*args)[1]; args++) {
        bool last = g_str_equal(*args, "--") || g_str_has_suffix(*args, "e");
        g_string_append(letters, g_str_equal(*args, "--") ? "" : *args + 1);
        if (last) {
            args++;
            break;
        }
    }
    return *args && !args[1] && strspn(letters->str, "EFivche") == letters->len ? *args : NULL;
}

static bool compile(Grep *grep, const char *pattern, const char *letters, GError **error)
{
    bool fixed = strchr(letters, 'F');
    bool extended = strchr(letters, 'E') && !fixed;
    bool any_case = strchr(letters, 'i');
    if (!any_case && (fixed || !strpbrk(pattern, extended ? BASIC_SPECIALS "+?(){}|" : BASIC_SPECIALS))) {
        grep->fixed = pattern;
        return true;
    }
    g_autoptr(GString) spelled = g_string_new(NULL);
    for (const char *next = pattern; *next; next++)
        g_string_append_printf(spelled, "%s%c", fixed && strchr(BASIC_SPECIALS, *next) ? "\\" : "", *next);
    re_set_syntax((extended ? RE_SYNTAX_EGREP : RE_SYNTAX_GREP) | RE_NO_SUB | (any_case ? RE_ICASE : 0));
    grep->regex.fastmap = malloc(UCHAR_MAX + 1);
    const char *fault = re_compile_pattern(spelled->str, spelled->len, &grep->regex);
    if (fault)
        regfree(&grep->regex);
    return !fault || fail(error, EINVAL, "the pattern '%s' is malformed: %s", pattern, fault);
}

static void *open_grep(char **args, GError **error)
{
    g_autoptr(GString) letters = g_string_new(NULL);
    g_autofree Grep *grep = g_new0(Grep, 1);
    const char *pattern = read_options(args, letters);
    if (!pattern || strchr(pattern, '\n')) {
        error_set(error, EINVAL,
                  "grep takes [-E|-F] [-i] [-v] [-c] [-h] [-e] PATTERN, with a pattern of one line");
        return NULL;
    }
    grep->inverts = strchr(letters->str, 'v');
    grep->counts = strchr(letters->str, 'c');
    grep->hides_names = strchr(letters->str, 'h');
    return compile(grep, pattern, letters->str, error) ? g_steal_pointer(&grep) : NULL;
}

static void close_grep(void *state)
{
    g_autofree Grep *grep = state;
    if (!grep->fixed)
        regfree(&grep->regex);
}

static void print_line(FILE *output, Span line)
{
    (void)fwrite_unlocked(line.data, 1, line.size, output);
    (void)putc_unlocked('\n', output);
}

static bool matches(Grep *grep, Span line)
{
    return grep->fixed
               ? memmem(line.data, line.size, grep->fixed, strlen(grep->fixed)) != NULL
               : re_search(&grep->regex, line.data, (regoff_t)line.size, 0, (regoff_t)line.size, NULL) >= 0;
}

static void search(Grep *grep, Span lines, FILE *output)
{
    while (lines.size) {
        if (grep->fixed && !grep->inverts) {
            const char *found = memmem(lines.data, lines.size, grep->fixed, strlen(grep->fixed));
            if (!found)
                return;
            const char *before = memrchr(lines.data, '\n', (size_t)(found - lines.data));
            span_skip(&lines, before ? (size_t)(before + 1 - lines.data) : 0);
        }
        const char *end = memchr(lines.data, '\n', lines.size);
        Span line = {lines.data, end ? (size_t)(end - lines.data) : lines.size};
        span_skip(&lines, line.size + (end != NULL));
        if (matches(grep, line) == grep->inverts)
            continue;
        grep->count++;
        if (!grep->counts)
            print_line(output, line);
    }
}

static bool run_grep(void *state, AppTask *task, GError **error)
{
    Grep *grep = state;
    g_auto(Source) source = source_of(feed_of_stream(task->input));
    while (!source_is_final(&source)) {
        if (source.window.size > CSV_MAX_ROW_BYTES)
            return fail(error, EINVAL, "it has a line longer than %d MiB", CSV_MAX_ROW_MIB);
        if (!source_read(&source, error))
            return false;
        const char *last = memrchr(source.window.data, '\n', source.window.size);
        size_t whole = last ? (size_t)(last + 1 - source.window.data) : 0;
        Span lines = {source.window.data, source_is_final(&source) ? source.window.size : whole};
        search(grep, lines, task->output);
        span_skip(&source.window, lines.size);
    }
    if (grep->counts)
        (void)fprintf(task->output, "%" PRIu64 "\n", grep->count);
    return true;
}

static bool merge_grep(AppMerge *merge, Span line)
{
    Grep *grep = merge->state;
    if (grep->counts)
        return app_add_count(&line, &grep->count) && !line.size;
    if (merge->file && !grep->hides_names)
        (void)fprintf(merge->output, "%s:", merge->file);
    print_line(merge->output, line);
    return true;
}

static void finish_grep(AppMerge *merge)
{
    const Grep *grep = merge->state;
    if (grep->counts)
        (void)fprintf(merge->output, "%" PRIu64 "\n", grep->count);
}

const App app_grep = {"grep", 0.05, false, open_grep, close_grep, run_grep, merge_grep, finish_grep};
