/* What a station takes from the manager: the tree of a home that it has been granted, and the replicas that
 * the manager has put on its site.
 *
 * A file whose replicas are all on other sites is absent. It can be renamed, removed and overwritten, and is
 * read through the manager. The manager copies it to the station's site in the background.
 *
 * Call these without the lock. */
#pragma once

#include "station/state.h"

/* A pass through directories, a page at a time. It starts as {0}. */
typedef struct {
    uint64_t home, grant; /* of the home that is being loaded, or 0 if it looks for absent files */
    GArray *dirs;         /* those that are left, the present one last; NULL between passes */
    char after[MAX_NAME_BYTES + 1];
} Pass;

/* Takes one page. Between passes, starts one if a home is to be loaded, or if `absent` is set and a file is.
 * `pass->dirs` is NULL afterwards if there is nothing more to do. */
bool fetch_step(Station *station, Pass *pass, bool absent, GError **error);

/* Takes up the replicas of one file that the manager has on the site. With `bring`, has them made first. */
bool fetch_file(Station *station, uint64_t ino, bool bring, GError **error);
