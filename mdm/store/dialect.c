#include "mdm/store/dialect.h"

#include <glib.h>

/* Frees `text`. */
static char *replace(char *text, const char *pattern, const char *replacement)
{
    g_autofree char *old = text;
    g_autoptr(GRegex) regex = g_regex_new(pattern, 0, 0, NULL);
    return g_regex_replace(regex, old, -1, 0, replacement, 0, NULL);
}

char *dialect_translate(const char *sql)
{
    static const char *const spellings[][2] = {{"\\?(?=\\d)", "$"},
                                               {"\\bINTEGER\\b", "BIGINT"},
                                               {"\\b(TEXT|BLOB)\\b", "BYTEA"},
                                               {" CROSS(?= JOIN )| INDEXED BY \\w+| WITHOUT ROWID", ""}};
    char *text = g_strdup(sql);
    for (size_t i = 0; i < G_N_ELEMENTS(spellings); i++)
        text = replace(text, spellings[i][0], spellings[i][1]);
    return text;
}

char *dialect_translate_for_arrays(const char *sql, unsigned width)
{
    g_autoptr(GString) arrays = g_string_new("SELECT \\1 FROM (SELECT ");
    for (unsigned i = 1; i <= width; i++)
        g_string_append_printf(arrays, "unnest($%u) AS p%u%s", i, i, i < width ? ", " : ") given");
    g_autofree char *text =
        replace(replace(g_strdup(sql), "\\?(?=\\d)", "p"), "VALUES\\((.*?)\\)", arrays->str);
    return dialect_translate(text);
}
