/* The flags of a mount, such as ro and relatime, and changing them while it is mounted.
 *
 * mount(8) runs this program again for `-o remount`. The kernel does not tell a running mount of the change,
 * so that second process does, with an ioctl on the mount's root. */
#pragma once

#include "fuse/options.h"

#include <fuse_lowlevel.h>

/* All that the second process does. Fails with EINVAL for an option that only mounting again can change. */
bool remount_run(const MountOptions *options, GError **error);

/* For the running mount: call once it is mounted. `options` must last. */
void remount_start(const MountOptions *options);

/* Its MS_ flags now. Thread-safe. */
unsigned long remount_flags(void);

void ops_remount(struct fuse_lowlevel_ops *ops);
