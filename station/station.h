/* A station is the mount that alone writes a site's home directories, whether or not it can reach the
 * manager. mdm/namespace/homes.h has the rules that make this safe.
 *
 * It keeps its homes in a catalog of its own, which has the manager's tables and is changed by the manager's
 * code. So a home behaves as the rest of the tree does, and nothing in it waits for the link.
 *
 *   calls.c      answers the client, and decides what is left to the manager
 *   database.c   makes operations durable, through a journal
 *   creates.c    keeps the newest files in memory, so that their rows are written once
 *   outbox.c     sends the rows that have changed, in numbered batches
 *   listener.c   keeps one call to the manager open, by which it hears its terms
 *   terms.c      follows those terms: homes are granted, recalled or taken away
 *   fetch.c      loads a home that has been granted
 *   rescue.c     saves the unsent files of a home that has been taken away
 *   upkeep.c     removes deleted objects, and keeps track of those that a power cut could change */
#pragma once

#include "client/types.h"

typedef struct Station Station;

/* Makes the client the station of the site that its options name. The first start must reach the manager.
 * Call before the client is used. A station lasts as long as its process. */
Station *station_start(Client *client, GError **error);

/* Gives the manager a few seconds to take what is unsent, and makes everything durable. Call after
 * client_stop(). */
bool station_stop(Station *station, GError **error);
