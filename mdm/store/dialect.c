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

char *dialect_translate_to_copy(const char *sql)
{
    return replace(g_strdup(sql), "^INSERT INTO (.*) VALUES.*", "COPY \\1 FROM STDIN BINARY");
}
