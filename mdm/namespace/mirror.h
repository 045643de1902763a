/* Bringing the catalog's copy of a station's homes up to date. See mdm/namespace/homes.h. */
#pragma once

#include "mdm/namespace/change.h"

/* Applies one batch of the station of `site`. What it says of a home that the station does not have is left
 * out. After a failure the caller undoes the change. */
bool mirror_apply(Change *change, uint32_t site, const Atlas__HomeChanges *changes, GError **error);
