/* Sending a file's new chunks, which are made where it lies, to the sites that placement/chunks.h gives them.
 */
#pragma once

#include "mdm/core/manager.h"

#include <stdint.h>

/* `rate` is bytes a second, or 0. One attempt is made: a chunk that cannot be moved is as good where it is.
 */
bool distribute_chunks(Manager *manager, uint64_t ino, double rate, GError **error);
