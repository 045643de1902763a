/* The relay, through which the sites that dial out are reached. Every other agent has one. Thread-safe.
 *
 * A site that dials out attaches by a request to ROUTE_ATTACH, whose answer never ends. That is its line.
 * When a caller connects to the relay's data port and names that site in its TLS greeting, the relay sends a
 * random ticket down the line. The site picks the call up with a new connection that starts with the ticket,
 * and the relay joins the two connections. TLS runs from the caller to the site, so the relay can read
 * nothing. */
#pragma once

#include "dcm/http.h"
#include "site/reach/greeting.h"

/* It is answered by tickets, one after another. One of all zeros is no call, and only shows that the line
 * works. The first is always such. */
#define ROUTE_ATTACH "/v1/attach"

typedef struct Relay Relay;

/* `site` is the name of the relay's own. */
Relay *relay_new(const char *site);

bool route_attach(Relay *relay, HttpExchange *exchange, GError **error);

/* Returns false at once unless `host` is that of a site which has attached here. Otherwise it returns when
 * the call is over, or has not been picked up. The caller closes the socket, whose greeting must still be
 * unread. */
bool relay_forward(Relay *relay, const char *host, int socket);

/* Takes over a connection whose greeting has been read, and closes it if no caller waits with that ticket. */
void relay_pick_up(Relay *relay, const Ticket *ticket, int socket);
