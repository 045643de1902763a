/* The collector moves every site's leftovers (mdm/integrity/leftovers.h) into quarantine, as often as the
 * setting `collect_after` says. */
#pragma once

#include "mdm/core/manager.h"

void collector_start(Manager *manager);
