/* A client's metrics and health. */
#pragma once

#include "client/client.h"

/* `address` may be NULL. */
bool client_metrics(Client *client, const char *address, GError **error);
