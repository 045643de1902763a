/* Making packs, from files that have objects of their own or lie in other packs.
 *
 *   1. A site reads each file's bytes, checks them if their checksum is known, and writes and syncs the pack.
 *   2. Further sites copy it, until it has as many replicas as any of its files had.
 *   3. Each file that is unchanged is switched to it. What it leaves is removed once nobody holds that.
 *
 * No old byte is touched before step 3, so a full disk or a crash costs only the new pack. */
#pragma once

#include "mdm/packs/sources.h"
#include "placement/packs.h"

/* Takes an array of Packable, and sorts it. The id of each is its inode, and its note the pack on whose sites
 * it is to lie, or 0. Files with different notes' sites must differ in kind. */
void build_packs(Repacking *work, GArray *files);
