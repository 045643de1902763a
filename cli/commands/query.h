/* Opening a view by its path, for `query` and `get`. */
#pragma once

#include "cli/command.h"

/* As this process's user. */
ViewResult *query_open(Client *client, const char *path, GError **error);

/* Copies it to the descriptor's position. */
bool query_write(const ViewResult *view, int fd, GError **error);

/* Whether a federation path names no file, and is spelt as a view could be. */
bool query_could_be(Client *client, const char *path);

/* `site` is NAME or NAME=HOST:PORT. Prints the view, and on standard error how far it can be trusted. */
bool via_query(Invocation *invocation, const char *site, const char *path, bool broadcast, bool explain,
               GError **error);
