/* Detects which columns hold a row's time, and in what format, from a sample of the rows.
 *
 * A column's values show whether it can be a time, and its name shows how likely it is to be the row's own
 * time. Together they give it a Claim, and the strongest claim wins. A tie is an error that names the
 * policy key to set, since a wrong guess would put rows in the wrong views. A cell without a digit counts
 * as missing. */
#include "geo/records/sample.h"

#include "base/error.h"
#include "geo/records/names.h"
#include "geo/time_format.h"

#include <inttypes.h>

#define REMEDY "set the policy keys time and time_format, or time=none"

/* How many cells of a column are of each kind. */
typedef struct {
    size_t values, dates, clocks, numbers, seconds, milliseconds;
} CellCounts;

static CellCounts count_cells(const Sample *sample, size_t column)
{
    CellCounts counts = {0};
    for (size_t i = 0; i < sample->count; i++) {
        Span cell = sample->rows[i].cells[column];
        if (!span_has_digit(cell))
            continue;
        Instant instant;
        bool date = instant_parse(cell, ORDER_UNKNOWN, &instant) != INSTANT_NONE;
        double number = 0;
        counts.values++;
        counts.dates += date;
        counts.clocks += date && instant.has_clock;
        counts.numbers += number_parse(cell, true, &number);
        counts.seconds += number >= EPOCH_MIN_SECONDS && number < EPOCH_MAX_SECONDS;
        counts.milliseconds += number >= EPOCH_MIN_SECONDS * 1000 && number < EPOCH_MAX_SECONDS * 1000;
    }
    return counts;
}

static bool is_most(size_t count, const CellCounts *counts)
{
    return count > 0 && count * 2 >= counts->values;
}

static bool is_epoch(const CellCounts *counts)
{
    return is_most(counts->seconds, counts) || is_most(counts->milliseconds, counts);
}

static const char *name_of(const Table *table, size_t column)
{
    return table->names->pdata[column];
}

/* How strong a column's claim to be the time is, weakest first. A telling name keeps a claim whatever the
 * column holds, so that values that cannot be read are reported and not passed over. */
typedef enum {
    CLAIM_NONE,
    CLAIM_BLANK,       /* "time", with nothing in it so far */
    CLAIM_ASIDE,       /* "updated" */
    CLAIM_UNREAD_TIME, /* "time", which may be only the time of day */
    CLAIM_VALUES,      /* Times under any name */
    CLAIM_UNREAD_PART, /* "obs_date" */
    CLAIM_PART,
    CLAIM_UNREAD_DATE, /* "date" */
    CLAIM_WHOLE,
} Claim;

static Claim claim_of(const char *name, const CellCounts *counts, bool has_format)
{
    static const Claim READABLE[] = {[FIT_NONE] = CLAIM_VALUES,
                                     [FIT_ASIDE] = CLAIM_ASIDE,
                                     [FIT_PART] = CLAIM_PART,
                                     [FIT_WHOLE] = CLAIM_WHOLE};
    Fit fit = name_fit_time(name);
    if (counts->values == 0)
        return fit >= FIT_PART ? CLAIM_BLANK : CLAIM_NONE;
    /* A bare number is a time only if the name says so. */
    if (fit < FIT_PART)
        return is_most(counts->dates, counts) && counts->numbers == 0 ? READABLE[fit] : CLAIM_NONE;
    if (is_most(counts->dates, counts) || is_epoch(counts))
        return READABLE[fit];
    if (name_has_word(name, "date datum fecha datetime timestamp"))
        return fit == FIT_WHOLE ? CLAIM_UNREAD_DATE : CLAIM_UNREAD_PART;
    return fit == FIT_WHOLE || has_format ? CLAIM_UNREAD_TIME : CLAIM_NONE;
}

/* Takes year, month, day and what follows from columns of their own, if the table has them. */
static bool choose_parts(Table *table)
{
    static const char *const PARTS[TIME_MAX_COLUMNS] = {"year yr yyyy", "month mon mo", "day dy",
                                                        "hour hr hh",   "minute",       "second"};
    static const char *const SHORT_PARTS[TIME_MAX_COLUMNS] = {"", "mm", "", "", "min mn", "sec ss"};
    TimeRule *rule = &table->time;
    for (rule->count = 0; rule->count < TIME_MAX_COLUMNS; rule->count++) {
        size_t column = 0;
        while (column < table->names->len && !name_is(name_of(table, column), PARTS[rule->count]) &&
               !name_is(name_of(table, column), SHORT_PARTS[rule->count]))
            column++;
        if (column == table->names->len)
            break;
        rule->columns[rule->count] = column;
    }
    if (rule->count < 3)
        rule->count = 0;
    return rule->count > 0;
}

static bool refuse_ambiguous(const Table *table, size_t a, size_t b, GError **error)
{
    return fail(error, EINVAL, "both \"%s\" and \"%s\" could give the time: choose with the policy key time",
                span_excerpt(span_of(name_of(table, a))).text, span_excerpt(span_of(name_of(table, b))).text);
}

/* Adds the column that holds the time of day for a column of dates. */
static bool choose_clock(const Sample *sample, Table *table, GError **error)
{
    TimeRule *rule = &table->time;
    size_t date = rule->columns[0];
    CellCounts dates = count_cells(sample, date);
    if (dates.clocks || is_epoch(&dates))
        return true;
    for (size_t column = 0; column < table->names->len; column++) {
        if (column == date || !name_is_clock_of(name_of(table, column), name_of(table, date)) ||
            count_cells(sample, column).values == 0)
            continue;
        if (rule->count == 2)
            return refuse_ambiguous(table, rule->columns[1], column, error);
        rule->columns[rule->count++] = column;
    }
    return true;
}

static bool choose_columns(const Sample *sample, bool has_format, Table *table, GError **error)
{
    size_t best = 0, rival = 0;
    Claim best_claim = CLAIM_NONE;
    bool best_has_clock = false;
    for (size_t column = 0; column < table->names->len; column++) {
        CellCounts counts = count_cells(sample, column);
        Claim claim = claim_of(name_of(table, column), &counts, has_format);
        /* Where a date and a full time have equally good names, the date is the shorter form of it. */
        bool has_clock = counts.clocks > 0 || is_epoch(&counts);
        if (claim > best_claim || (claim == best_claim && has_clock && !best_has_clock)) {
            best = rival = column;
            best_claim = claim;
            best_has_clock = has_clock;
        } else if (claim == best_claim && has_clock == best_has_clock) {
            rival = column;
        }
    }
    if ((best_claim <= CLAIM_ASIDE && choose_parts(table)) || best_claim == CLAIM_NONE)
        return true;
    if (rival != best && best_claim != CLAIM_BLANK)
        return refuse_ambiguous(table, best, rival, error);
    table->time.columns[0] = best;
    table->time.count = 1;
    return choose_clock(sample, table, error);
}

static bool take_hinted_columns(const char *hint, Table *table, GError **error)
{
    bool whole = names_find(table->names, hint) != NAME_ABSENT;
    if (!whole && g_str_equal(hint, "none"))
        return true;
    g_auto(GStrv) names = g_strsplit(hint, ",", whole ? 1 : -1);
    if (g_strv_length(names) > TIME_MAX_COLUMNS)
        return fail(error, EINVAL, "the policy key time joins at most %d columns", TIME_MAX_COLUMNS);
    for (char **name = names; *name; name++) {
        int column = names_find(table->names, g_strstrip(*name));
        if (column < 0) {
            g_autofree char *list = names_list(table->names);
            return fail(error, EINVAL, "the policy key time names \"%s\", which is not one column among %s",
                        span_excerpt(span_of(*name)).text, list);
        }
        table->time.columns[table->time.count++] = (size_t)column;
    }
    return true;
}

/* A clock of bare digits is hours, HHMM or HHMMSS, and may have lost its leading zeros. */
static bool choose_clock_digits(const Sample *sample, Table *table, GError **error)
{
    size_t column = table->time.columns[1], longest = 0;
    for (size_t i = 0; i < sample->count; i++) {
        Span cell = sample->rows[i].cells[column];
        if (span_digits(cell) == cell.size)
            longest = MAX(longest, cell.size);
    }
    const char *name = name_of(table, column);
    if (longest > 2 || name_has_word(name, "hhmm hhmmss acq"))
        table->time.clock_digits = longest > 4 || name_has_word(name, "hhmmss") ? 6 : 4;
    else if (longest && !name_has_word(name, "hour hr hh h heure hora ora stunde"))
        return fail(error, EINVAL, "the time of day could be in hours or in minutes: " REMEDY);
    return true;
}

static bool choose_epoch(const Sample *sample, Table *table, GError **error)
{
    const char *name = name_of(table, table->time.columns[0]);
    CellCounts counts = count_cells(sample, table->time.columns[0]);
    if (!is_epoch(&counts))
        return true;
    if (is_most(counts.dates, &counts) && !name_has_word(name, "epoch unix unixtime")) {
        if (name_has_word(name, "date datum aaaammjjhh yyyymmddhh yyyymmddhhmm"))
            return true;
        return fail(error, EINVAL,
                    "the times could be dates run together or a count since 1970: set the policy key "
                    "time_format, such as %%Y%%m%%d%%H, epoch or epoch_ms");
    }
    table->time.format = g_strdup(counts.seconds >= counts.milliseconds ? "epoch" : "epoch_ms");
    return true;
}

static bool choose_spelling(const Sample *sample, const char *format, Table *table, GError **error)
{
    TimeRule *rule = &table->time;
    if (format) {
        rule->format = g_strdup(format);
        rule->clock_digits = g_str_has_suffix(format, " %H%M")     ? 4
                             : g_str_has_suffix(format, " %H%M%S") ? 6
                                                                   : 0;
        return time_format_check(format, error);
    }
    if (rule->count >= 3) {
        rule->format = g_strndup("%Y %m %d %H %M %S", rule->count * 3 - 1);
        return true;
    }
    return rule->count == 2 ? choose_clock_digits(sample, table, error) : choose_epoch(sample, table, error);
}

/* Looks for a date that can be read only one way, past the sample only if some date needs it. */
static bool choose_order(const Sample *sample, Table *table, GError **error)
{
    g_auto(RowReader) reader = row_reader_of_file(sample->input, table);
    bool needed = false;
    for (size_t rows = 0; !table->time.order && (needed || rows < sample->count); rows++) {
        int status = row_reader_next(&reader, error);
        if (status <= 0)
            return status == 0;
        Instant instant;
        InstantResult result = instant_parse(row_time_text(reader.row), ORDER_UNKNOWN, &instant);
        needed |= result == INSTANT_AMBIGUOUS;
        if (result == INSTANT_OK)
            table->time.order = instant.proves;
    }
    return true;
}

/* A few rows may lack a time. If most do, the column or its format is wrong. */
static bool check_times(const Sample *sample, const Table *table, GError **error)
{
    g_autoptr(Row) row = row_new(table);
    Excerpt first_bad = {""};
    uint64_t bad_line = 0;
    size_t good = 0, bad = 0;
    for (size_t i = 0; i < sample->count; i++) {
        int64_t time;
        row_load(row, sample->rows[i].line, sample->rows[i].text);
        if (!row_time(row, &time, error))
            return false;
        if (time != TIME_NONE) {
            good++;
        } else if (span_has_digit(row_time_text(row)) && bad++ == 0) {
            first_bad = span_excerpt(row_time_text(row));
            bad_line = row->line;
        }
    }
    if (bad <= good)
        return true;
    return fail(error, EINVAL,
                "most times in column \"%s\" cannot be read (line %" PRIu64 " has \"%s\"): " REMEDY,
                span_excerpt(span_of(name_of(table, table->time.columns[0]))).text, bad_line, first_bad.text);
}

bool sample_detect_time(const Sample *sample, Table *table, GError **error)
{
    const TableHints *hints = &sample->input->hints;
    if (hints->time ? !take_hinted_columns(hints->time, table, error)
                    : !choose_columns(sample, hints->time_format != NULL, table, error))
        return false;
    if (table->time.count == 0)
        return true;
    return choose_spelling(sample, hints->time_format, table, error) &&
           (table->time.format || choose_order(sample, table, error)) && check_times(sample, table, error);
}
