#include "cli/output.h"

#include "base/clock.h"
#include "base/text.h"

#include <stdio.h>
#include <unistd.h>

#define REDRAW_US (100 * MILLISECOND_US)

enum {
    MAX_COLUMNS = 16,
    SHORT_TEXTS = 16,
    BAR_WIDTH = 30,
    JSON_DIGITS = 12
};

Grid *grid_new(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)g_strfreev);
}

void grid_add(Grid *grid, ...)
{
    char **row = g_new0(char *, MAX_COLUMNS + 1);
    va_list cells;
    va_start(cells, grid);
    const char *cell = NULL;
    for (size_t i = 0; i < MAX_COLUMNS && (cell = va_arg(cells, const char *)); i++)
        row[i] = text_printable(cell);
    va_end(cells);
    g_ptr_array_add(grid, (void *)row);
}

void grid_print(Grid *grid)
{
    long widths[MAX_COLUMNS] = {0};
    for (unsigned r = 0; r < grid->len; r++)
        for (char **row = grid->pdata[r], **cell = row; *cell; cell++)
            widths[cell - row] = MAX(widths[cell - row], g_utf8_strlen(*cell, -1));
    for (unsigned r = 0; r < grid->len; r++) {
        g_autoptr(GString) line = g_string_new(NULL);
        for (char **row = grid->pdata[r], **cell = row; *cell; cell++)
            g_string_append_printf(line, "%s%*s", *cell,
                                   (int)(widths[cell - row] - g_utf8_strlen(*cell, -1) + 2), "");
        puts(g_strchomp(line->str));
    }
    g_ptr_array_unref(grid);
}

const char *output_format(const char *format, ...)
{
    static _Thread_local char texts[SHORT_TEXTS][128];
    static _Thread_local unsigned next;
    char *text = texts[next++ % SHORT_TEXTS];
    va_list args;
    va_start(args, format);
    g_vsnprintf(text, sizeof(texts[0]), format, args);
    va_end(args);
    return text;
}

static const char *scaled(double value, const char *unit)
{
    static const char *const prefixes[] = {"", "k", "M", "G", "T", "P", "E"};
    size_t step = 0;
    for (; value >= 999.95 && step + 1 < G_N_ELEMENTS(prefixes); step++)
        value /= 1000;
    return output_format("%.*f %s%s", step ? 1 : 0, value, prefixes[step], unit);
}

const char *output_bytes(double bytes)
{
    return scaled(bytes, "B");
}

const char *output_rate(double bytes_per_second)
{
    return scaled(bytes_per_second, "B/s");
}

const char *output_seconds(double seconds)
{
    return seconds < 1 ? output_format("%.2f ms", seconds * 1000) : output_format("%.2f s", seconds);
}

const char *output_age(int64_t age_ns)
{
    static const struct {
        const char *name;
        int64_t seconds;
    } units[] = {{"d", 86400}, {"h", 3600}, {"min", 60}, {"s", 1}};
    int64_t seconds = MAX(age_ns, 0) / SECOND_NS;
    size_t i = 0;
    while (i + 1 < G_N_ELEMENTS(units) && seconds < 2 * units[i].seconds)
        i++;
    return output_format("%" G_GINT64_FORMAT " %s", seconds / units[i].seconds, units[i].name);
}

const char *output_time(int64_t time_ns)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(time_ns / SECOND_NS);
    g_autofree char *text = g_date_time_format_iso8601(time);
    return output_format("%s", text);
}

static G_GNUC_PRINTF(1, 0) char *printable(const char *format, va_list args)
{
    g_autofree char *raw = g_strdup_vprintf(format, args);
    return text_printable(raw);
}

void output_line(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *line = printable(format, args);
    va_end(args);
    puts(line);
}

void output_note(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *line = printable(format, args);
    va_end(args);
    output_end_progress();
    (void)fprintf(stderr, "%s: %s\n", g_get_prgname(), line);
}

json_t *output_text(const char *text)
{
    g_autofree char *escaped = g_utf8_validate(text, -1, NULL) ? NULL : text_printable(text);
    return json_string(escaped ? escaped : text);
}

json_t *output_texts(char *const *texts, size_t count)
{
    json_t *json = json_array();
    for (size_t i = 0; i < count; i++)
        json_array_append_new(json, output_text(texts[i]));
    return json;
}

json_t *output_paths(const ProtobufCBinaryData *paths, size_t count)
{
    json_t *array = json_array();
    for (size_t i = 0; i < count; i++)
        json_array_append_new(array, output_text(bytes_text(paths[i])));
    return array;
}

void output_json(json_t *value)
{
    json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(JSON_DIGITS));
    putchar('\n');
    json_decref(value);
}

static GMutex bar_lock;
static int64_t bar_drawn_us; /* 0 while there is none */

void output_progress(uint64_t done_bytes, uint64_t total_bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&bar_lock);
    if (!total_bytes || clock_now_us() - bar_drawn_us < REDRAW_US || !isatty(STDERR_FILENO))
        return;
    bar_drawn_us = clock_now_us();
    double share = MIN((double)done_bytes / (double)total_bytes, 1);
    g_autofree char *bar = g_strnfill((size_t)(share * BAR_WIDTH), '#');
    (void)fprintf(stderr, "\r[%-*s] %3.0f%%  %s of %s\033[K", BAR_WIDTH, bar, share * 100,
                  output_bytes((double)done_bytes), output_bytes((double)total_bytes));
}

void output_end_progress(void)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&bar_lock);
    if (bar_drawn_us)
        (void)fputs("\r\033[K", stderr);
    bar_drawn_us = 0;
}
