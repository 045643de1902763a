/* Home directories, as the manager has them.
 *
 * A directory with the policy `home=SITE` has one writer: the station, which is the mount that was started
 * with `-o home=SITE`. The station has the truth about the tree, and the catalog has the last state that
 * arrived (mdm/namespace/mirror.h). These invariants keep the two from conflicting:
 *
 *   - Every inode of the tree records its home, and nobody else may change it, apart from its policy.
 *   - No name crosses the edge of a home, and homes do not nest.
 *   - The way to a home does not change: neither it nor a directory above it can be renamed or removed.
 *   - The station may be writing any replica of its files on its site. Such a replica is never moved or
 *     removed, and is not judged damaged until the station has been flushed.
 *   - A home changes hands when its station has given it up, or by force. The station then copies what it had
 *     not sent to /lost+found. */
#pragma once

#include "mdm/namespace/change.h"

/* Makes `dir` the home of the site with this name, or with NULL an ordinary directory. The caller saves
 * `dir`. Fails with EINPROGRESS while the station that has it is giving it up. */
bool homes_set(Change *change, Attr *dir, const char *site, bool force, GError **error);

/* Fails with EBUSY if `attr` is a home or has one below it. */
bool homes_check_movable(Change *change, const Attr *attr, GError **error);

/* Call when a directory's policy or permissions change. Stations that it concerns are told. */
void homes_note_change(Change *change, const Attr *dir);

/* Fails with EBUSY if the site has a home. */
bool homes_check_none_on(Store *store, uint32_t site, GError **error);

/* Appends the sites whose homes lie at, above or below a directory to an array of uint64_t, each once. */
void homes_find_sites(Store *store, const Attr *dir, GArray *sites);
