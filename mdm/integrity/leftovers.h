/* Files in a site's objects' directory that the catalog does not know.
 *
 * A client puts an object on a site before it tells the manager, so a crash can leave one that nothing will
 * ever refer to. It is taken for such a leftover only when no client can still commit it: its number is in no
 * session's reservation, or that session has sent all that it has and the object is older than
 * `collect_after`. Even then it only goes into quarantine (dcm/quarantine.h). */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"

/* With `tasks`, also deals with files that are not atlasfs's, and says what it finds. Moves nothing unless
 * `quarantine` is set. */
bool leftovers_collect(Manager *manager, const Atlas__SiteStatus *site, bool quarantine, Tasks *tasks,
                       GError **error);
