/* Listing a directory a page at a time, for a server that keeps nothing between its client's calls. */
#pragma once

#include "client/namespace/names.h"

/* The names that follow `after`, or all if that is empty. They always come from the manager, and
 * listing_attr() has their attributes. */
Listing *listing_resume(Client *client, uint64_t dir, const char *after);
