/* Giving up a home that the station no longer has.
 *
 * Each file that had changes which were not sent is copied whole to /lost+found/SITE-TIME/PATH, as any client
 * would write it. One that is open for writing is copied once it has been closed. The manager is then told,
 * and the station forgets the home. Removals and the renaming of directories are not kept. */
#pragma once

#include "station/state.h"

/* Does the next piece of that work, and sets `*more` if it could do another at once. Call without the lock.
 */
bool rescue_step(Station *station, bool *more, GError **error);
