/* Reconciling a restored catalog with the packs that were found on the sites.
 *
 * A pack has an index of its files, so one that the catalog lacks can be taken in. A file takes its bytes
 * from such a pack unless it has later ones. Both steps can be run again after a crash. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/recovery/findings.h"

/* Takes in the packs, and gives them those of their files that the catalog has. */
bool reconcile_packs(Manager *manager, Findings *findings, GError **error);

/* Makes the rest of their files. */
bool reconcile_packed_files(Manager *manager, Findings *findings, GError **error);
