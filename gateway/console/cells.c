#include "gateway/console/routes.h"

#include "base/error.h"
#include "client/session/session.h"
#include "geo/geohash.h"
#include "geo/number.h"
#include "proto/segment.h"

enum {
    MAX_CELLS = 2000
};

static bool read_box(const char *text, GeoBox *box, GError **error)
{
    g_auto(GStrv) words = g_strsplit(text, ",", 5);
    double *edges[] = {&box->west, &box->south, &box->east, &box->north};
    bool ok = g_strv_length(words) == G_N_ELEMENTS(edges);
    for (size_t i = 0; ok && i < G_N_ELEMENTS(edges); i++)
        ok = number_parse(span_of(words[i]), false, edges[i]);
    return (ok && box->west <= box->east && box->south <= box->north) ||
           fail(error, EINVAL, "bbox=%s: expected W,S,E,N, with west and south the lesser", text);
}

static json_t *share_json(const Visitor *visitor, const Atlas__CellShare *share)
{
    return json_pack("{sI ss sI sI}", "id", (json_int_t)share->site, "name",
                     views_site_name(visitor->client, share->site), "objects", (json_int_t)share->objects,
                     "bytes", (json_int_t)share->bytes);
}

static json_t *cells_json(const Visitor *visitor, const Atlas__CellMap *map)
{
    json_t *cells = json_array();
    json_t *sites = NULL;
    for (size_t i = 0; i < map->n_cells; i++) {
        const char *cell = map->cells[i]->cell;
        if (!i || !g_str_equal(cell, map->cells[i - 1]->cell)) {
            GeoBox box = geohash_bounds(cell);
            sites = json_array();
            json_array_append_new(cells, json_pack("{ss s[ffff] so}", "cell", cell, "bbox", box.west,
                                                   box.south, box.east, box.north, "sites", sites));
        }
        json_array_append_new(sites, share_json(visitor, map->cells[i]));
    }
    return cells;
}

json_t *console_cells(Exchange *exchange, const Item *item, Arena *arena, GError **error)
{
    const Visitor *visitor = &exchange->visitor;
    const char *bbox = exchange_parameter(exchange, "bbox", NULL);
    GeoBox box = GEO_BOX_EMPTY;
    int64_t limit = MAX_CELLS;
    if (!exchange_number(exchange, "limit", 10, 1, MAX_CELLS, &limit, error) ||
        (bbox && !read_box(bbox, &box, error)))
        return NULL;
    Atlas__CellsRequest request =
        MESSAGE(cells_request, .ino = item->attr.ino, .dir = item->dir.ino, .uid = visitor->user->uid,
                .gids = (uint32_t *)visitor->user->gids, .n_gids = visitor->user->gid_count,
                .box = bbox ? box_to_wire(box, arena) : NULL, .most = (uint32_t)limit);
    const Atlas__CellMap *map = session_read(visitor->client->session, "MapCells", &request, arena, error);
    if (!map)
        return NULL;
    json_t *totals = json_array();
    for (size_t i = 0; i < map->n_totals; i++)
        json_array_append_new(totals, share_json(visitor, map->totals[i]));
    return json_pack("{so so sI sb}", "cells", cells_json(visitor, map), "totals", totals, "cut_to",
                     (json_int_t)map->cut_to, "incomplete", map->incomplete);
}
