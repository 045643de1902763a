/* Asking the manager for the plan of a view. */
#pragma once

#include "client/views/views.h"
#include "dcm/view/steps.h"

/* It refers to its arguments. */
Atlas__ViewRequest plans_request(const Client *client, uint64_t dir, const char *name, const Caller *caller);

/* Sends this client's own changes first, and rides out a restart. */
Atlas__ViewPlan *plans_ask(Client *client, const Atlas__ViewRequest *request, Arena *arena, GError **error);

/* The client as one that gathers views. */
ViewHost plans_host(Client *client);
