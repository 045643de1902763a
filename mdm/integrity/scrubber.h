/* The scrubber looks for damage. In each round it asks the sites for the size and time of every replica. It
 * has a replica read in full if that time has changed, or if the setting `scrub_every` has passed since the
 * last reading. The next round starts `check_every` after the end of the last. */
#pragma once

#include "mdm/core/manager.h"

void scrubber_start(Manager *manager);
