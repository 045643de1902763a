/* Copying a catalog from one engine to the other. */
#include "mdm/store/engine.h"

enum {
    COPIED_ROWS = 1024
};

/* `kind` is the first letter of the column's type. */
static Value value_in(Rows *rows, int column, char kind, Arena *arena)
{
    bool null = rows->store->engine->is_null(rows, column);
    if (kind == 'I')
        return null ? NO_INT : INT(rows_int(rows, column));
    ProtobufCBinaryData bytes = rows_copy(rows, column, arena);
    return null ? NO_BYTES : kind == 'T' ? TEXT(bytes_text(bytes)) : BLOB(bytes);
}

static void copy_table(Store *from, Store *to, Store *file, const char *name)
{
    g_autoptr(GString) kinds = g_string_new(NULL);
    g_autoptr(GString) sql = g_string_new(NULL);
    g_autoptr(Rows) columns = store_select(file, "SELECT type FROM pragma_table_info(?1)", TEXT(name));
    g_string_printf(sql, "INSERT INTO %s VALUES(", name);
    while (rows_next(columns)) {
        g_string_append_c(kinds, *rows_text(columns, 0));
        g_string_append_printf(sql, "%s?%zu", kinds->len > 1 ? ", " : "", kinds->len);
    }
    /* Statements are known by their addresses. */
    const char *insert = g_intern_string(g_string_append_c(sql, ')')->str);
    g_autoptr(Rows) rows = from->error ? NULL : from->engine->scan(from, name);
    for (unsigned count = COPIED_ROWS; count == COPIED_ROWS && !to->error;) {
        g_autoptr(Arena) arena = arena_new();
        g_autofree Value *values = g_new0(Value, kinds->len + 1);
        g_auto(NewRows) table = {0};
        for (count = 0; count < COPIED_ROWS && rows_next(rows); count++) {
            for (size_t i = 0; i < kinds->len; i++)
                values[i] = value_in(rows, (int)i, kinds->str[i], arena);
            new_rows_add_values(&table, values);
        }
        store_insert_all(to, insert, &table);
    }
}

void engine_copy_database(Store *from, Store *to, Store *file)
{
    g_autoptr(Rows) tables =
        store_select(file, "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'");
    while (!to->error && rows_next(tables))
        copy_table(from, to, file, rows_text(tables, 0));
    if (from->error && !to->error)
        to->error = g_error_copy(from->error);
}
