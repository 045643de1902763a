/* Joining two TCP connections, so that their far ends talk to each other. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Copies bytes both ways until either end has closed or failed. Neither HTTPS nor gRPC has a use for a
 * connection that is closed one way. A failure of one is passed on as a reset when the caller closes the
 * other, so a request that has been given up is not delivered later. */
void tunnel_run(int one, int other);

/* Has the kernel probe a connection that has been idle for `idle_s`, up to `count` times and every
 * `interval_s`. That keeps its entry in a NAT's table, and ends it if its far end has gone. */
bool tunnel_keep_alive(int socket, int idle_s, int interval_s, int count, GError **error);
