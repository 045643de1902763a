/* Probing the links to some sites, for a client that has to choose among them and has sent them nothing. */
#pragma once

#include "dcm/http.h"

#define ROUTE_PROBE "/v1/probe"

typedef struct {
    const char *site, *address;
} ProbeTarget;

/* Finds the round trip to each, and the rates to the few nearest. The figures go to the client's meter, and a
 * site that does not answer gets none. It takes a few seconds at most on a link that works. */
void link_probe(HttpClient *http, const ProbeTarget *targets, size_t count);

bool route_probe(HttpExchange *exchange, GError **error);
