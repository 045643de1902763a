/* The originals of adopted files, which may be written from outside. */
#pragma once

#include "client/types.h"

/* Has the manager take in what was written to an adopted original from outside. If it or the site does not
 * answer in time, the file is opened as it was last seen. */
void originals_check(Client *client, uint64_t ino);
