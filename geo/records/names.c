#include "geo/records/names.h"

#define LISTED_NAMES 30

#define UNIT_WORDS "deg degree degrees dd dec decimal wgs 84 n north e east utc gmt z iso 8601"
#define DATE_WORDS "date day datum fecha data dato"
#define CLOCK_WORDS "time hour hr hh hhmm hhmmss heure hora ora uhrzeit zeit tijd tid"
#define TIME_WORDS                                                                                       \
    "time date datetime timestamp epoch unixtime datum zeit zeitstempel fecha dato aaaammjj aaaammjjhh " \
    "yyyymmdd yyyymmddhh yyyymmddhhmm"
#define TIME_NAMES TIME_WORDS " eventdate eventtime basedatetime"
#define ASIDE_WORDS "updated update modified created eta ingested identified interpreted"

char *name_fold(const char *name)
{
    g_autofree char *folded = g_utf8_casefold(name, -1);
    return g_utf8_normalize(folded, -1, G_NORMALIZE_NFC);
}

int names_find(const GPtrArray *names, const char *wanted)
{
    int found = NAME_ABSENT;
    for (guint i = 0; i < names->len; i++) {
        if (g_str_equal(names->pdata[i], wanted))
            found = found == NAME_ABSENT ? (int)i : NAME_AMBIGUOUS;
    }
    if (found != NAME_ABSENT || !g_utf8_validate(wanted, -1, NULL))
        return found;
    g_autofree char *key = name_fold(wanted);
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *folded = name_fold(names->pdata[i]);
        if (g_str_equal(folded, key))
            found = found == NAME_ABSENT ? (int)i : NAME_AMBIGUOUS;
    }
    return found;
}

char *names_list(const GPtrArray *names)
{
    GString *list = g_string_new(NULL);
    for (guint i = 0; i < MIN(names->len, LISTED_NAMES); i++)
        g_string_append_printf(list, "%s%s", i ? ", " : "", span_excerpt(span_of(names->pdata[i])).text);
    if (names->len > LISTED_NAMES)
        g_string_append_printf(list, " and %u more", names->len - LISTED_NAMES);
    return g_string_free(list, FALSE);
}

static bool is_listed(const char *word, const char *list)
{
    size_t size = strlen(word);
    for (const char *at = size ? strstr(list, word) : NULL; at; at = strstr(at + 1, word)) {
        if ((at == list || at[-1] == ' ') && (at[size] == ' ' || at[size] == '\0'))
            return true;
    }
    return false;
}

/* Splits at punctuation, and where "camelCase" or "lat2" turns. The words are lower case. */
static GStrv split_words(const char *name)
{
    g_autoptr(GStrvBuilder) words = g_strv_builder_new();
    while (*name) {
        if (!g_ascii_isalnum(*name)) {
            name++;
            continue;
        }
        const char *end = name + 1;
        while (g_ascii_isalnum(*end) && !(g_ascii_isupper(*end) && g_ascii_islower(end[-1])) &&
               g_ascii_isdigit(*end) == g_ascii_isdigit(end[-1]))
            end++;
        g_autofree char *word = g_ascii_strdown(name, end - name);
        g_strv_builder_add(words, word);
        name = end;
    }
    return g_strv_builder_end(words);
}

/* The words of a name run together, less those in `dropped`. */
static char *join_words(const char *name, const char *dropped)
{
    g_auto(GStrv) words = split_words(name);
    GString *joined = g_string_new(NULL);
    for (char **word = words; *word; word++) {
        if (!is_listed(*word, dropped))
            g_string_append(joined, *word);
    }
    return g_string_free(joined, FALSE);
}

bool name_has_word(const char *name, const char *list)
{
    g_auto(GStrv) words = split_words(name);
    for (char **word = words; *word; word++) {
        if (is_listed(*word, list))
            return true;
    }
    return false;
}

bool name_is(const char *name, const char *list)
{
    g_autofree char *core = join_words(name, UNIT_WORDS);
    return is_listed(core, list);
}

Fit name_fit_axis(const char *name, Axis axis)
{
    static const struct {
        const char *stem, *words, *reversed;
    } AXES[] = {
        [AXIS_LAT] = {"latitude", "lat latitude latitud latitudine decimallatitude breitengrad", "s south"},
        [AXIS_LON] = {"longitude", "lon long lng longitude longitud longitudine decimallongitude laengengrad",
                      "w west"},
    };
    g_autofree char *joined = join_words(name, "");
    if (!strstr(joined, AXES[axis].stem) && !name_has_word(name, AXES[axis].words))
        return FIT_NONE;
    /* "Longitude (W)" counts the other way, and radians are not degrees. */
    if (name_has_word(name, AXES[axis].reversed) || name_has_word(name, "rad radians"))
        return FIT_NONE;
    return name_is(name, AXES[axis].words) ? FIT_WHOLE : FIT_PART;
}

Fit name_fit_time(const char *name)
{
    if (name_is(name, TIME_NAMES))
        return FIT_WHOLE;
    if (name_has_word(name, ASIDE_WORDS))
        return FIT_ASIDE;
    g_autofree char *core = join_words(name, UNIT_WORDS);
    bool part = name_has_word(name, TIME_WORDS " ts unix") || is_listed(core, "t dt") ||
                g_str_has_suffix(core, "time") || g_str_has_suffix(core, "date");
    return part ? FIT_PART : FIT_NONE;
}

bool name_is_clock_of(const char *clock, const char *date)
{
    if (name_is(clock, CLOCK_WORDS))
        return true;
    g_autofree char *clock_stem = join_words(clock, UNIT_WORDS " " CLOCK_WORDS);
    g_autofree char *date_stem = join_words(date, UNIT_WORDS " " DATE_WORDS);
    if (g_str_equal(clock_stem, date_stem))
        return name_has_word(clock, CLOCK_WORDS);
    Span clock_rest = span_of(clock_stem), date_rest = span_of(date_stem);
    return span_take_suffix(&clock_rest, "time") && span_take_suffix(&date_rest, "date") &&
           span_compare(clock_rest, date_rest) == 0;
}
