/* Space that is set aside in a file beside a database, so that reading and removing go on when the disk is
 * full. It is given back a part at a time, because whatever filled the disk takes all that is left free.
 * Thread-safe. */
#pragma once

#include "mdm/store/store.h"

#define RESERVE_SUFFIX ".reserve"

typedef struct Reserve Reserve;

/* That of the database at `path`. The file is made by the first reserve_check(). */
Reserve *reserve_new(const char *path);
void reserve_free(Reserve *reserve);

/* How large it is when it is whole. */
uint64_t reserve_bytes(const Reserve *reserve);

/* Looks at the disk, and makes the reserve whole if there is room. The disk counts as full from the moment
 * that it has almost nothing free, or a part is released, until the reserve is whole with room to spare. */
StoreSpace reserve_check(Reserve *reserve);

/* Gives a part back to the filesystem. Returns false if nothing is left. */
bool reserve_release(Reserve *reserve);

/* Does that if the disk has almost nothing free. */
void reserve_release_if_needed(Reserve *reserve);
