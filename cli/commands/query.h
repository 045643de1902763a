/* Opening a view by its path, for `query` and `get`. */
#pragma once

#include "client/views/views.h"

/* As this process's user. */
ViewResult *query_open(Client *client, const char *path, GError **error);

/* Copies it to the descriptor's position. */
bool query_write(const ViewResult *view, int fd, GError **error);

/* Whether a federation path names no file, and is spelt as a view could be. */
bool query_could_be(Client *client, const char *path);
