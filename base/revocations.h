/* What this process knows of revoked certificates. Thread-safe.
 *
 * Each name has an epoch, which is 0 until the name is first revoked and rises with every revocation. A
 * certificate carries the epoch in which it was issued, and is refused once its name has a later one. News
 * can arrive in any order, so an epoch never falls. */
#pragma once

#include "base/credentials.h"

void revocations_note(const char *name, uint32_t epoch);

uint32_t revocations_epoch(const char *name);

/* The names whose epoch is not 0, in order. The caller frees the list, but not the names. */
GList *revocations_names(void);

/* Fails with EKEYREVOKED. A certificate of a later epoch is itself news of a revocation. */
bool revocations_admit(const Peer *peer, GError **error);
