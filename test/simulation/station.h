/* The client that is a station, and the site that it needs. */
#pragma once

#include "client/client.h"

#define STATION_SITE "hut"

/* Makes the site's directory, and has it join with an agent that is never heard from again. */
void station_add_site(const Credentials *site);

/* Starts the client's station, and waits until that has its home. Returns false if it has never had it and
 * cannot reach the manager. Once it has had it, it must start with no manager. */
bool station_mount(Client *client);

/* Waits until the manager has all of its changes. */
void station_await_sent(Client *client);

/* Loses what a dead station had not synced. */
void station_cut_power(const char *cache_directory);
