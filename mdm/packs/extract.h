/* Giving a file that lies in a pack an object of its own again, and copying a file's bytes for a version.
 * Both are rewrites (mdm/replication/rewrite.h). Thread-safe. */
#pragma once

#include "mdm/packs/sources.h"

/* Takes an array of inode numbers. Those that are in no pack are passed over. */
void extract_files(Repacking *work, GArray *inos);

bool extract_file(Manager *manager, uint64_t ino, GError **error);

/* Does what made an Open answer `unprepared`. If the file changes meanwhile, it may succeed having done
 * nothing.
 */
bool extract_for_writing(Manager *manager, uint64_t ino, bool fresh, GError **error);
