/* A federation's status as JSON, for the commands that print it. */
#pragma once

#include "cli/command.h"

json_t *status_json_of_federation(const Atlas__FederationStatus *status, RpcChannel *manager);

json_t *status_json_of_graph(const Atlas__GraphReport *graph);
json_t *status_json_of_site(const Atlas__SiteStatus *site);
json_t *status_json_of_sites(const Atlas__FederationStatus *status);
