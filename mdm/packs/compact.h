/* Writing packs again: those of which under half is live, those that are small, those that are damaged, and
 * those of which only a part is to move. One at a time: see mdm/packs/packer.h. */
#pragma once

#include "mdm/packs/sources.h"

/* Compacts those that need it among the packs that are marked for review. If `seen` is not NULL, it keeps
 * their counts of marks, and a pack is put off until a call finds that it has not been marked again. */
void compact_marked(Repacking *work, GHashTable *seen);

/* Moves what is good out of a pack with no good replica. */
void compact_salvage(Repacking *work, uint64_t pack);

/* Gives the files whose numbers are in the set `chosen`, and the rest of their groups, a pack to themselves.
 */
void compact_split(Repacking *work, uint64_t pack, GHashTable *chosen);
