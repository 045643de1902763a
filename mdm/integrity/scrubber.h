/* The two workers that check replicas in the background, a page of objects at a time. */
#pragma once

#include "mdm/core/manager.h"

/* The sealer gives a checksum to every object that has been left alone for half a minute. An object that was
 * written before a restart is sealed at once, because the restart may have been a crash that damaged it. */
void sealer_start(Manager *manager);

/* The scrubber looks for damage. In each round it asks the sites for the size and time of every replica. It
 * has a replica read in full if that time has changed, or if the setting `scrub_every` has passed since the
 * last reading. The next round starts `check_every` after the end of the last. */
void scrubber_start(Manager *manager);
