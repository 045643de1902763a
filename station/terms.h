/* Following the manager's terms: which homes the station has, the directories on the way to them, and the
 * policies of all those. These need the station's lock.
 *
 * A home is LOADING from its grant until the station has its tree, and then HELD. It is OUSTED when the terms
 * no longer have that grant, whether the station gave it up or it was taken by force. One exception keeps a
 * restore from costing a station its homes: a manager that has lost batches may have lost the grant too. */
#pragma once

#include "station/state.h"

/* Acts on what the manager has answered to `watch`. */
bool terms_follow(Station *station, const Atlas__HomeWatch *watch, const Atlas__HomeNews *news,
                  GError **error);

/* Puts the directories above the homes, and the policies, into the catalog. Call when a home has been loaded
 * or dropped. The caller saves. */
void terms_apply(Station *station);

/* Forgets a home, and saves. */
bool terms_drop_home(Station *station, uint64_t dir, GError **error);

/* The step of the terms that has this name in `dir`, or with `name` NULL that is `dir`. NULL if none is. */
Atlas__PathStep *terms_find_step(const Station *station, uint64_t dir, const ProtobufCBinaryData *name);
