/* The listener is the thread that keeps a call of WatchHomes open, and acts on its answers.
 *
 * Between two calls it does a second's worth of loading or rescuing, so that the manager goes on hearing from
 * the station meanwhile. When there is nothing to do, it makes one call a minute. */
#pragma once

#include "station/state.h"

void listener_start(Station *station);
