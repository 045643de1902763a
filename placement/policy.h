/* The keys of a directory's policy, their defaults and what each may be set to. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* A policy is stored as extended attributes with this in front of each key. */
#define POLICY_PREFIX "user.atlas."
#define POLICY_QUOTA_PREFIX POLICY_PREFIX "quota"
#define POLICY_MAX_REPLICAS 8
#define POLICY_MAX_VERSIONS 100

typedef enum {
    POLICY_LAYOUT,
    POLICY_PLACEMENT,
    POLICY_PRECISION,
    POLICY_INDEX,
    POLICY_SITES,
    POLICY_REPLICAS,
    POLICY_SPREAD,
    POLICY_LAT,
    POLICY_LON,
    POLICY_TIME,
    POLICY_TIME_FORMAT,
    POLICY_GEOMETRY,
    POLICY_ENCODING,
    POLICY_VARIABLES,
    POLICY_IGNORE,
    POLICY_VERSIONS,
    POLICY_SCHEME,
    POLICY_GROUP,
    POLICY_ACCESS,
    POLICY_TRASH,
    POLICY_QUOTA,
    POLICY_QUOTA_FILES,
    POLICY_HOME,
    POLICY_KEEP,
    POLICY_EVICT_AFTER,
    POLICY_KEY_COUNT
} PolicyKey;

/* A value for every key. The strings belong to whoever filled it. */
typedef struct {
    const char *values[POLICY_KEY_COUNT];
} Policy;

Policy policy_defaults(void);

const char *policy_key_name(PolicyKey key);

/* Fails with EINVAL, listing the keys. */
bool policy_find_key(const char *name, PolicyKey *key, GError **error);

/* Fails with EINVAL for a value that makes no sense. Whether the sites exist is for the caller to check. */
bool policy_check_value(PolicyKey key, const char *value, GError **error);

/* Why the value of a key that has been set has no effect, or not all of it, in a directory with this policy;
 * or NULL. `site_count` is how many sites there are that the policy allows. The caller frees it. */
char *policy_warning(const Policy *policy, PolicyKey key, size_t site_count);

bool policy_has_records(const Policy *policy);
bool policy_has_rasters(const Policy *policy);
/* Either of those. */
bool policy_organizes(const Policy *policy);

bool policy_has_home(const Policy *policy);
bool policy_keeps(const Policy *policy);

/* Whether the two may want different replicas of a file. */
bool policy_replicas_differ(const Policy *one, const Policy *other);

/* Whether its layout is packed or tiles; and whether it is tiles. In a home it is neither. */
bool policy_packs(const Policy *policy);
bool policy_has_tiles(const Policy *policy);

/* Whether tiles' rows count from the south. */
bool policy_is_tms(const Policy *policy);

bool policy_is_geo(const Policy *policy);

/* The value of `index` that is in force, or "" for none. */
const char *policy_index(const Policy *policy);

/* The value of a key that is a count, bytes or seconds. 0 for "off" and "none". */
double policy_number(const Policy *policy, PolicyKey key);

/* The names in a value of `sites`, or NULL for all. The caller frees them. */
GStrv policy_site_names(const char *sites);

/* The names in `keep`, each once, if there are any. The caller frees them. */
GStrv policy_kept_names(const Policy *policy);

/* Whether a file or directory is left out of views: by `ignore`, or as hidden or temporary. */
bool policy_ignores(const Policy *policy, const char *name);

/* Whether a file of this size is to be cut into shares under a policy of `spread`. One in parts never is. */
static inline bool policy_splits_file(uint64_t size, bool in_parts, double spread)
{
    const double least_share_bytes = 1 << 20;
    return !in_parts && spread > 1 && (double)size >= spread * least_share_bytes;
}
