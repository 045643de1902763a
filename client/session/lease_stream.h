/* The lease stream: a thread that keeps the session alive, honours recalls and hears of the sites. */
#pragma once

#include "client/state.h"

/* Returns once the manager has taken the session. */
bool lease_stream_start(Client *client, GError **error);
