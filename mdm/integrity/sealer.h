/* The sealer gives a checksum to every object that has been left alone for half a minute. An object that was
 * written before a restart is sealed at once, because the restart may have been a crash that damaged it. */
#pragma once

#include "mdm/core/manager.h"

void sealer_start(Manager *manager);
