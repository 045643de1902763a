/* Count, sum, least, greatest and mean of columns of numbers: of all rows, or of each group with equal keys.
 *
 * A partial result has a line for each group: the count; the sum, its error, the least and the greatest, as
 * the decimal numbers that their bits make; and the group's name, as CSV with C's escapes. */
#include "geo/apps/app.h"

#include "base/error.h"
#include "geo/apps/columns.h"
#include "geo/records/row.h"

#include <inttypes.h>

enum {
    MAX_GROUPS = 4000000
};

/* The sum is kept with its rounding error, so that how the file was sliced does not show in it. */
typedef struct {
    uint64_t count;
    double sum, error, least, greatest;
} Summary;

typedef struct {
    Wanted wanted;
    GHashTable *groups; /* name -> Summary */
} Aggregate;

static Aggregate *new_aggregate(char **args, size_t key_count)
{
    Aggregate *aggregate = g_new(Aggregate, 1);
    size_t count = g_strv_length(args);
    *aggregate = (Aggregate){{args, count, key_count, g_new(size_t, count)},
                             g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free)};
    return aggregate;
}

static void *open_aggregate(char **args, GError **error)
{
    if (!*args)
        error_set(error, EINVAL, "aggregate takes COLUMN...");
    return *args ? new_aggregate(args, 0) : NULL;
}

static void *open_groupby(char **args, GError **error)
{
    if (*args && args[1])
        return new_aggregate(args, g_strv_length(args) - 1);
    error_set(error, EINVAL, "groupby takes KEY... COLUMN");
    return NULL;
}

static void close_aggregate(void *state)
{
    g_autofree Aggregate *aggregate = state;
    g_free(aggregate->wanted.places);
    g_hash_table_unref(aggregate->groups);
}

static Summary *group_named(Aggregate *aggregate, const char *name)
{
    Summary *summary = g_hash_table_lookup(aggregate->groups, name);
    if (!summary) {
        summary = g_memdup2(&(Summary){.least = INFINITY, .greatest = -INFINITY}, sizeof(Summary));
        g_hash_table_insert(aggregate->groups, g_strdup(name), summary);
    }
    return summary;
}

static inline void add(Summary *summary, Summary more)
{
    double sum = summary->sum + more.sum;
    double taken = sum - summary->sum;
    summary->error += (summary->sum - (sum - taken)) + (more.sum - taken) + more.error;
    summary->sum = sum;
    summary->count += more.count;
    summary->least = MIN(summary->least, more.least);
    summary->greatest = MAX(summary->greatest, more.greatest);
}

/* Without keys, each column is a group, named by its place among the arguments. */
static Summary *group_of_column(Aggregate *aggregate, size_t index)
{
    g_autofree char *name = g_strdup_printf("%zu", index);
    return group_named(aggregate, name);
}

static Summary *group_of_row(Aggregate *aggregate, Row *row, GError **error)
{
    g_string_truncate(row->joined, 0);
    for (size_t i = 0; i < aggregate->wanted.key_count; i++) {
        if (i)
            g_string_append_c(row->joined, ',');
        csv_append(row->joined, row_cell(row, aggregate->wanted.places[i]), ',');
    }
    if (strlen(row->joined->str) != row->joined->len)
        error_set(error, EINVAL, "its key has a NUL");
    else if (g_hash_table_size(aggregate->groups) > MAX_GROUPS)
        error_set(error, E2BIG, "there are more than %d groups", MAX_GROUPS);
    else
        return group_named(aggregate, row->joined->str);
    return NULL;
}

static bool take_row(Aggregate *aggregate, Row *row, Summary *const *columns, GError **error)
{
    const Wanted *wanted = &aggregate->wanted;
    for (size_t i = wanted->key_count; i < wanted->count; i++) {
        double value = 0;
        if (!columns_read_number(row->table, row_cell(row, wanted->places[i]), &value, error))
            return false;
        if (isnan(value))
            continue;
        Summary *summary = wanted->key_count ? group_of_row(aggregate, row, error) : columns[i];
        if (!summary)
            return false;
        add(summary, (Summary){1, value, 0, value, value});
    }
    return true;
}

static void print_partial(void *name, void *value, void *output)
{
    uint64_t words[sizeof(Summary) / sizeof(uint64_t)];
    memcpy(words, value, sizeof(words));
    for (size_t i = 0; i < G_N_ELEMENTS(words); i++)
        (void)fprintf(output, "%" PRIu64 " ", words[i]);
    g_autofree char *escaped = g_strescape(name, NULL);
    (void)fprintf(output, "%s\n", escaped);
}

static bool run_aggregate(void *state, AppTask *task, GError **error)
{
    Aggregate *aggregate = state;
    g_autoptr(Table) table =
        columns_find(task->head, task->head.size < APP_HEAD_BYTES, &aggregate->wanted, error);
    if (!table)
        return false;
    /* Slices are cut at a byte that means nothing in a wide encoding, so the last gets the whole file. */
    task->stopped = table->encoding->len && (task->offset || !task->final);
    if (task->stopped)
        return true;
    g_autofree Summary **columns = g_new0(Summary *, aggregate->wanted.count);
    for (size_t i = 0; !aggregate->wanted.key_count && i < aggregate->wanted.count; i++)
        columns[i] = group_of_column(aggregate, i);
    g_auto(RowReader) reader = row_reader_of_slice(task->input, task->offset, task->final, table);
    int status = 0;
    while ((status = row_reader_next(&reader, error)) > 0)
        if (!take_row(aggregate, reader.row, columns, error))
            return fail_prefix(error, "line %" PRIu64, reader.row->line);
    task->stopped = reader.source.window.size;
    task->used_bytes = reader.offset - task->offset;
    g_hash_table_foreach(aggregate->groups, print_partial, task->output);
    return status == 0;
}

static bool merge_aggregate(AppMerge *merge, Span line)
{
    uint64_t words[sizeof(Summary) / sizeof(uint64_t)] = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(words); i++)
        if (!app_add_count(&line, &words[i]))
            return false;
    Summary more;
    memcpy(&more, words, sizeof(more));
    g_autofree char *escaped = g_strndup(line.data, line.size);
    g_autofree char *name = g_strcompress(escaped);
    add(group_named(merge->state, name), more);
    return true;
}

static void print_summary(FILE *output, const Summary *summary)
{
    double sum = isfinite(summary->sum) ? summary->sum + summary->error : summary->sum;
    const double figures[] = {sum, summary->least, summary->greatest, sum / (double)summary->count};
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    (void)fprintf(output, ",%" PRIu64, summary->count);
    for (size_t i = 0; i < G_N_ELEMENTS(figures); i++)
        (void)fprintf(output, ",%s",
                      summary->count ? g_ascii_formatd(text, sizeof(text), "%.15g", figures[i]) : "");
    (void)fputc('\n', output);
}

static void print_name(FILE *output, const char *name, const char *after)
{
    g_autoptr(GString) field = g_string_new(NULL);
    csv_append(field, span_of(name), ',');
    (void)fprintf(output, "%s%s", field->str, after);
}

static void finish_aggregate(AppMerge *merge)
{
    Aggregate *aggregate = merge->state;
    (void)fputs("column,count,sum,min,max,mean\n", merge->output);
    for (size_t i = 0; i < aggregate->wanted.count; i++) {
        print_name(merge->output, aggregate->wanted.names[i], "");
        print_summary(merge->output, group_of_column(aggregate, i));
    }
}

static void finish_groupby(AppMerge *merge)
{
    Aggregate *aggregate = merge->state;
    for (size_t i = 0; i < aggregate->wanted.key_count; i++)
        print_name(merge->output, aggregate->wanted.names[i], ",");
    (void)fputs("count,sum,min,max,mean\n", merge->output);
    g_autoptr(GList) names = g_list_sort(g_hash_table_get_keys(aggregate->groups), (GCompareFunc)strcmp);
    for (const GList *name = names; name; name = name->next) {
        (void)fputs(name->data, merge->output);
        print_summary(merge->output, group_named(aggregate, name->data));
    }
}

const App app_aggregate = {
    "aggregate",     0.02, true, open_aggregate, close_aggregate, run_aggregate, merge_aggregate,
    finish_aggregate};
const App app_groupby = {"groupby",     0.015,           true,          open_groupby, close_aggregate,
                         run_aggregate, merge_aggregate, finish_groupby};
