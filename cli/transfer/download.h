/* Fetching an HTTP or HTTPS URL into a file, and going on after a break.
 *
 * Until it is whole, the file has a hidden name beside its own, and an extended attribute that says which
 * version of which URL it is and how much of it is on the disk. So a later command can go on with it too. */
#pragma once

#include "cli/transfer/copy.h"

bool download_is_url(const char *source);

/* The last name in the URL's path, which may be empty. The caller frees it. */
char *download_name(const char *url);

/* Gives `item->name` in `item->dir` the contents of `item->local`. Sets `item->attr.ino`. */
bool download_file(CopyItem *item, GError **error);
