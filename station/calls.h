/* What a station answers its client: see client/session/home.h. */
#pragma once

#include "station/state.h"

StationCalls calls_of(Station *station);
