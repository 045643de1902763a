/* Writing local files. One is written under a temporary name and renamed, so a failure leaves what was there.
 */
#pragma once

#include "cli/transfer/copy.h"

#define STANDARD_OUTPUT "-"

/* Writes one file's bytes. With `seekable`, it may leave holes. */
typedef bool (*Filler)(const CopyItem *item, const void *source, int fd, bool seekable, GError **error);

bool local_write(const CopyItem *item, Filler fill, const void *source, GError **error);

/* A Filler of the item's size from memory. */
bool local_fill_bytes(const CopyItem *item, const void *bytes, int fd, bool seekable, GError **error);

/* Makes one that only its owner can use, unless it is there. A symbolic link in the way is not followed: it
 * may be one that an earlier run copied. */
bool local_make_directory(const char *path, GError **error);

bool local_set_attrs(const char *path, const Attr *attr, GError **error);
