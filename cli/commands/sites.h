/* A federation's status as JSON, which `up` prints too. */
#pragma once

#include "cli/command.h"

json_t *sites_status_json(const Atlas__FederationStatus *status, RpcChannel *manager);

json_t *sites_graph_json(const Atlas__GraphReport *graph);
json_t *sites_one_json(const Atlas__SiteStatus *site);
