/* The HTTP port: WebHDFS below /webhdfs/v1, the console below /+console, and files, views and listings at
 * their own paths.
 *
 * An event loop for each processor moves the bytes, and answers from memory what it can. It never waits for
 * the manager or a site: whatever might goes to a worker, so a stuck site stalls only those who ask for its
 * files. */
#pragma once

#include "gateway/gateway.h"

/* Serves a listening socket until the process ends. */
bool web_serve(const Gateway *gateway, int socket, GError **error);
