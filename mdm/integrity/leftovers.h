/* A leftover is a file among a site's objects that the catalog does not know and never will.
 *
 * A client puts an object on a site before it tells the manager, so a crash can leave one behind. An unknown
 * object counts as a leftover only when no client can still commit it. That is so if its number is in no
 * session's reservation, or if that session has sent all that it has and the object is older than the setting
 * `collect_after`. Even then it is not removed, but moved into quarantine (dcm/quarantine.h). */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"

/* With `tasks`, also deals with files that are not atlasfs's, and says what it finds. Moves nothing unless
 * `quarantine` is set. */
bool leftovers_collect(Manager *manager, const Atlas__SiteStatus *site, bool quarantine, Tasks *tasks,
                       GError **error);

/* Starts the worker that moves every site's leftovers into quarantine, as often as `collect_after` says. */
void collector_start(Manager *manager);
