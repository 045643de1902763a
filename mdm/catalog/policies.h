/* Directories' policies in the catalog. A directory has the keys that it sets, and the rest of its parent's.
 */
#pragma once

#include "mdm/catalog/catalog.h"
#include "placement/policy.h"

/* The policy in force in `dir`. Its strings are in `arena`. */
Policy policies_load(Store *store, uint64_t dir, Arena *arena);

/* The same, and for each key the directory that sets it, or 0. */
Policy policies_trace(Store *store, uint64_t dir, uint64_t origins[POLICY_KEY_COUNT], Arena *arena);

/* That of the directory `path`, or of the nearest above it that exists. */
Policy policies_at(Store *store, ProtobufCBinaryData path, Arena *arena);

/* That of a file: of the directory among those it has a name in that asks for the most replicas, or what it
 * had when it went into the trash. It is kept on the sites that any of them keeps. An earlier version has its
 * file's, and a pack the strictest of its files'.
 */
Policy policies_of_file(Store *store, uint64_t ino, Arena *arena);

/* Whether `dir` itself sets any key. */
bool policies_any_set(Store *store, uint64_t dir);

/* Overlays what `dir` itself sets on its parent's policy. */
void policies_descend(Store *store, uint64_t dir, Policy *policy, Arena *arena);

/* Whether `dir` itself sets the key. */
bool policies_is_set(Store *store, uint64_t dir, PolicyKey key);

/* Checks and sets one key, or removes it if `value` is NULL. */
bool policies_set(Store *store, uint64_t dir, PolicyKey key, const char *value, GError **error);

/* Why a key that has been set has no effect under `policy`, or not all of it; or NULL. In `arena`. */
char *policies_warning(Store *store, const Policy *policy, PolicyKey key, Arena *arena);

/* Logs those of a directory whose policy has changed. */
void policies_log_warnings(Store *store, uint64_t dir, Arena *arena);

/* Fails with EINVAL if a value of `sites` names one that does not exist. */
bool policies_check_sites(Store *store, const char *value, GError **error);

/* The ids of the sites that `policy` allows. Their count is 0 if it allows all. */
uint32_t *policies_sites(Store *store, const Policy *policy, size_t *count, Arena *arena);

typedef struct {
    uint32_t *ids;
    size_t count;
    bool incomplete; /* a site that is being drained, or has been removed, is left out */
} KeptSites;

/* The sites that `keep` names. */
KeptSites policies_kept_sites(Store *store, const Policy *policy, Arena *arena);

/* Those that set any key, as uint64_t. */
GArray *policies_list_directories(Store *store);

/* A bit for each PolicyKey that is in use. */
unsigned policies_keys_in_use(Store *store);
