/* The manager's rounds of the sites, which need no command.
 *
 *   - An object that has been left alone for half a minute is sealed, and at once after a restart.
 *   - Every replica is looked for in turn, and read if something has touched it or `scrub_every` has passed.
 *     The next round starts `check_every` later.
 *   - Leftovers are collected (mdm/integrity/leftovers.h). */
#pragma once

#include "mdm/core/manager.h"

void maintenance_start(Manager *manager);
