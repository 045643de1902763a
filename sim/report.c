#include "sim/report.h"

#include "sim/strategy.h"

#include <math.h>

/* Of the chart, in pixels. */
enum {
    WIDTH = 760,
    LABELS_WIDTH = 150,
    FIGURES_WIDTH = 80,
    MARGIN = 16,
    ROW_HEIGHT = 22,
    BAR_HEIGHT = 16
};

static void append_figure(GString *out, const char *format, double figure, const char *after)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    g_string_append_printf(
        out, "%s%s", isfinite(figure) ? g_ascii_formatd(text, sizeof(text), format, figure) : "", after);
}

static void append_queues(GString *out, const Scenario *scenario, const Results *results)
{
    g_string_append(out, "\n| Strategy | Makespan, seconds | Variation of load |\n|---|--:|--:|\n");
    for (size_t i = 0; i < scenario->strategy_count; i++) {
        g_string_append_printf(out, "| %-15s | ", scenario->strategies[i]->name);
        append_figure(out, "%9.1f", results[i].makespan_seconds, " | ");
        append_figure(out, "%5.2f", results[i].variation, " |\n");
    }
}

char *report_tables(const Scenario *scenario, const Results *results, bool timed)
{
    GString *out = g_string_new(NULL);
    g_string_append_printf(out, "## %s\n\n", scenario->title);
    if (scenario->draws > 1)
        g_string_append_printf(out,
                               "Figures are means of %zu draws, and the sites are those of the first.\n\n",
                               scenario->draws);
    g_string_append_printf(out, "| Job | Strategy | Seconds | Over %s |%s Sites |\n|---|---|--:|--:|%s---|\n",
                           scenario->strategies[0]->name, timed ? " Planning, ms |" : "",
                           timed ? "--:|" : "");
    for (size_t job = 0; job < scenario->job_count; job++) {
        for (size_t i = 0; i < scenario->strategy_count; i++) {
            const JobResult *result = &results[i].jobs[job];
            g_string_append_printf(out, "| %s | %-15s | ", scenario->jobs[job].name,
                                   scenario->strategies[i]->name);
            append_figure(out, "%9.1f", result->seconds, " | ");
            append_figure(out, "%6.2f", result->seconds / results[0].jobs[job].seconds, " | ");
            if (timed)
                append_figure(out, "%7.3f", result->planning_us / 1000, " | ");
            g_string_append_printf(out, "%s |\n", result->division);
        }
    }
    if (scenario->queues)
        append_queues(out, scenario, results);
    return g_string_free(out, FALSE);
}

/* Names are letters, digits, '-' and '_', so nothing needs quotes. */
char *report_csv(const Scenario *scenario, const Results *results, bool timed)
{
    GString *out = g_string_new("job,strategy,seconds,makespan_seconds,variation,");
    g_string_append(out, timed ? "planning_seconds,sites\n" : "sites\n");
    for (size_t job = 0; job < scenario->job_count; job++) {
        for (size_t i = 0; i < scenario->strategy_count; i++) {
            const JobResult *result = &results[i].jobs[job];
            g_string_append_printf(out, "%s,%s,", scenario->jobs[job].name, scenario->strategies[i]->name);
            append_figure(out, "%.9g", result->seconds, ",");
            append_figure(out, "%.9g", results[i].makespan_seconds, ",");
            append_figure(out, "%.9g", results[i].variation, ",");
            if (timed)
                append_figure(out, "%.9g", result->planning_us / 1e6, ",");
            g_string_append_printf(out, "%s\n", result->division);
        }
    }
    return g_string_free(out, FALSE);
}

static void append_bars(GString *out, const Scenario *scenario, const Results *results, size_t job, int *y)
{
    double longest = 0;
    for (size_t i = 0; i < scenario->strategy_count; i++)
        longest =
            isfinite(results[i].jobs[job].seconds) ? fmax(longest, results[i].jobs[job].seconds) : longest;
    *y += ROW_HEIGHT * 3 / 2;
    g_string_append_printf(out,
                           "<text x='%d' y='%d' font-weight='bold'>%s: seconds until it is done</text>\n",
                           MARGIN, *y, scenario->jobs[job].name);
    for (size_t i = 0; i < scenario->strategy_count; i++) {
        double seconds = results[i].jobs[job].seconds;
        int length = isfinite(seconds) && longest > 0
                         ? (int)ceil(seconds / longest * (WIDTH - LABELS_WIDTH - FIGURES_WIDTH))
                         : 0;
        *y += ROW_HEIGHT;
        g_string_append_printf(out, "<text x='%d' y='%d' text-anchor='end'>%s</text>",
                               LABELS_WIDTH - MARGIN / 2, *y, scenario->strategies[i]->name);
        g_string_append_printf(out, "<rect x='%d' y='%d' width='%d' height='%d' fill='%s'/>", LABELS_WIDTH,
                               *y - BAR_HEIGHT * 3 / 4, length, BAR_HEIGHT, i ? "#9aa5b1" : "#1f6fb2");
        g_string_append_printf(out, "<text x='%d' y='%d'>%s", LABELS_WIDTH + length + MARGIN / 2, *y,
                               isfinite(seconds) ? "" : "no way found");
        append_figure(out, "%.1f", seconds, "</text>\n");
    }
}

char *report_chart(const Scenario *scenario, const Results *results)
{
    g_autoptr(GString) bars = g_string_new(NULL);
    g_autofree char *title = g_markup_escape_text(scenario->title, -1);
    int y = ROW_HEIGHT + MARGIN / 2;
    g_string_append_printf(bars, "<text x='%d' y='%d' font-size='16'>%s</text>\n", MARGIN, y, title);
    for (size_t job = 0; job < scenario->job_count; job++)
        append_bars(bars, scenario, results, job, &y);
    return g_strdup_printf("<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' "
                           "font-family='sans-serif' font-size='13'>\n"
                           "<title>%s</title>\n<rect width='100%%' height='100%%' fill='white'/>\n%s</svg>\n",
                           WIDTH, y + MARGIN, title, bars->str);
}
