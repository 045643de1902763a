/* The packs in the table `found`, set against a restored catalog. For mdm/recovery/reconcile.c.
 *
 * A pack that the catalog lacks says what it holds. A file takes its bytes from it unless it has later ones.
 * Both steps can be run again after a crash. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/recovery/findings.h"

/* Takes in the packs, and gives them those of their files that the catalog has. */
bool reconcile_packs(Manager *manager, Findings *findings, GError **error);

/* Makes the rest of their files. */
bool reconcile_packed_files(Manager *manager, Findings *findings, GError **error);
