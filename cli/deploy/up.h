/* Starting and stopping a federation on this machine, for the commands that need to. */
#pragma once

#include "cli/command.h"
#include "cli/deploy/federation.h"

/* Keeps every other such command out, until this process ends. */
bool up_lock(const Federation *federation, GError **error);

/* Runs atlas-mdm on the federation's directory with one option, and its value if not NULL, until it ends. */
bool up_run_manager(const Federation *federation, const char *option, const char *value, GError **error);

/* Starts whatever is not running, and connects the invocation to the manager. Returns its status. */
const Atlas__FederationStatus *up_start(Invocation *invocation, const Federation *federation, GError **error);

bool up_has_manager(const Federation *federation);

/* Lets clients send what they have, and stops the manager. */
bool up_stop_manager(Invocation *invocation, const Federation *federation, GError **error);
bool up_stop_sites(const Federation *federation, GError **error);

/* Stops the agent of a site that has been removed and forgets it, if `up` runs it in the invocation's
 * federation. */
bool up_forget_site(Invocation *invocation, const char *name, GError **error);
