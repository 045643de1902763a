/* Making ready the mount point and the cache directory, and tidying the latter. */
#pragma once

#include "fuse/options.h"

/* Checks the mount point, and detaches what a crash of an earlier mount left on it. */
bool prepare_mount_point(const MountOptions *options, GError **error);

/* Makes the cache directory and locks it, waiting for an earlier mount that is still finishing. */
bool prepare_cache(const MountOptions *options, GError **error);

/* Sends standard output and error to the log in the cache directory. */
void prepare_log(const MountOptions *options);

/* Removes a default cache directory that holds nothing of use. */
void prepare_tidy(const MountOptions *options);
