#include "mdm/catalog/incidents.h"

#include "base/clock.h"

enum {
    MAX_INCIDENTS = 100
};

void incidents_add(Store *store, const char *client, const char *text)
{
    store_run(store, "INSERT INTO incident SELECT COALESCE(MAX(id), 0) + 1, ?1, ?2, ?3 FROM incident",
              INT(clock_wall_ns()), TEXT(client), TEXT(text));
    store_run(store, "DELETE FROM incident WHERE id <= (SELECT MAX(id) FROM incident) - ?1",
              INT(MAX_INCIDENTS));
}

Atlas__Incident **incidents_list(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT time, client, text FROM incident ORDER BY id");
    Atlas__Incident **all = NULL;
    for (*count = 0; rows_next(rows);) {
        Atlas__Incident *incident = MESSAGE_NEW(arena, incident);
        incident->time_ns = rows_int(rows, 0);
        incident->client = arena_text(arena, rows_text(rows, 1));
        incident->text = arena_text(arena, rows_text(rows, 2));
        ARENA_APPEND(arena, all, *count, incident);
    }
    return all;
}
