/* A station's work on its own site, none of which needs the manager.
 *
 * The object of a removed file is removed once that is durable. While the station is connected and has room,
 * it first leaves the manager some minutes to do so, because the manager knows who else has the file open.
 *
 * After a power cut, an object may be shorter or longer than the catalog says. So files that have been
 * written count as unsettled until the site's disk has been synced, and a start measures all that are. A
 * program can outlive a mount that was killed and go on writing through the kernel, so those are measured
 * again before they are settled. */
#pragma once

#include "station/state.h"

/* Measures the files that are not settled, and starts the threads. Call these four without the lock. */
bool upkeep_start(Station *station, GError **error);

/* Removes every object that may be removed, and says whether there was one. */
bool upkeep_reclaim(Station *station);

/* Takes up what has been added to the files that the start found unsettled, unless they have been settled. */
bool upkeep_measure_inherited(Station *station, GError **error);

/* Settles the files that are closed. */
bool upkeep_settle(Station *station, GError **error);

/* Gives a file the size that its objects have, as a new generation. With `if_longer`, only if that is more
 * than it has. Call with the lock. */
bool upkeep_measure(Station *station, uint64_t ino, bool if_longer, GError **error);
