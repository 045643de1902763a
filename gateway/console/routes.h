/* The console's routes. Those for JSON may wait, and return a new value or NULL. `arena` is for their own
 * use. */
#pragma once

#include "gateway/tree.h"
#include "gateway/web/exchange.h"

/* The page and its files. Fails with ENOENT, which for Leaflet says what to install. */
bool assets_answer(Exchange *exchange, GError **error);

/* Finds a file that the visitor may read, or a directory that it may list. The item must be zeroed. */
bool console_find(const Visitor *visitor, const char *path, Item *item, GError **error);

/* The sites' health, space and links, without their addresses and directories. */
json_t *console_sites(const Visitor *visitor, Arena *arena, GError **error);

/* Jobs and transfers, without the paths and arguments of those whose files the visitor may not read. */
json_t *console_activity(const Visitor *visitor, Arena *arena, GError **error);

/* These are given what console_find() has found. */

/* Its type, size and layout. It asks no site. */
json_t *console_stat(Exchange *exchange, const Item *item, Arena *arena, GError **error);

/* The extent of its rows, or the facts of its scene. Files that are not organised yet are read for it. */
json_t *console_describe(Exchange *exchange, const Item *item, Arena *arena, GError **error);

/* Which sites hold which of its cells. */
json_t *console_cells(Exchange *exchange, const Item *item, Arena *arena, GError **error);

/* How many rows a view of it has, and the first of them. */
json_t *console_rows(Exchange *exchange, const Item *item, Arena *arena, GError **error);
