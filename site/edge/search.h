/* Finding the chunks of a view without the manager: the graph says which sites to ask, and each lists its
 * own. */
#pragma once

#include "geo/view.h"
#include "site/edge/edge.h"
#include "site/edge/subject.h"

#define ROUTE_FIND "/v1/find"

typedef struct {
    Edge *edge;
    const Ledger *ledger;
    const View *view;
    bool broadcast;
    GArray *unreached; /* of uint32_t; those in it already are not called */
    Arena *arena;
} Search;

/* Gives the subject's plan its units, and fills in what the report says of sites and chunks. It is complete
 * if every chunk that can match has a replica on a site that answered, by the same ledger. */
void search_run(const Search *search, const Subject *subject, Atlas__AskReport *report);

bool route_find(Edge *edge, HttpExchange *exchange, GError **error);
