/* Making packs, from files that have objects of their own or lie in other packs. Each pack is a rewrite
 * (mdm/replication/rewrite.h):
 *
 *   1. A site reads each file's bytes, checks them if their checksum is known, and writes and syncs the pack.
 *   2. Further sites copy it, until it has as many replicas as any of its files had.
 *   3. Each file that is unchanged is switched to it. The others stay where they are, and their bytes in the
 *      pack are unused. */
#pragma once

#include "mdm/packs/sources.h"
#include "placement/packs.h"

/* Takes an array of Packable, and sorts it. The id of each is its inode, and its note the pack on whose sites
 * it is to lie, or 0. Files with different notes' sites must differ in kind. */
void build_packs(Repacking *work, GArray *files);
