#include "placement/policy.h"

#include "base/error.h"
#include "base/text.h"
#include "geo/records/charset.h"
#include "geo/records/tracer.h"
#include "geo/tiles.h"
#include "geo/time_format.h"
#include "placement/dispersion.h"
#include "placement/shares.h"

#include <fnmatch.h>
#include <math.h>

enum {
    MAX_VALUE_BYTES = 4096
};

typedef struct {
    const char *name;
    const char *fallback;
    const char *supported[6]; /* where the values can be listed */
    bool (*check)(const char *value, GError **error);
    bool (*parse)(const char *value, double *number, GError **error);
    int most; /* where the value is a count from 1 */
} KeyRules;

static bool check_sites(const char *value, GError **error)
{
    g_auto(GStrv) names = policy_site_names(value);
    for (char **name = names; name && *name; name++)
        if (!text_check_name(*name, error))
            return false;
    return true;
}

static bool check_keep(const char *value, GError **error)
{
    g_auto(GStrv) names = policy_site_names(value);
    if (!names || g_strv_length(names) > POLICY_MAX_REPLICAS)
        return fail(error, EINVAL, "name from 1 to %d sites, or none", POLICY_MAX_REPLICAS);
    return check_sites(value, error);
}

static bool parse_count(const char *value, int most, double *number, GError **error)
{
    guint64 count = 0;
    bool valid = g_ascii_string_to_unsigned(value, 10, 1, (guint64)most, &count, NULL);
    *number = (double)count;
    return valid || fail(error, EINVAL, "not a whole number from 1 to %d", most);
}

static bool parse_group(const char *value, double *number, GError **error)
{
    return (parse_count(value, TILE_MAX_GROUP_SIDE, number, NULL) && !((int)*number & ((int)*number - 1))) ||
           fail(error, EINVAL, "not a power of two from 1 to %d", TILE_MAX_GROUP_SIDE);
}

static bool parse_retention(const char *value, double *number, GError **error)
{
    *number = 0;
    return g_str_equal(value, "off") || text_parse_duration(value, number, error);
}

static bool parse_limit(const char *value, double *number, GError **error)
{
    *number = 0;
    return g_str_equal(value, "none") ||
           (text_parse_quantity(value, number, error) &&
            (*number >= 1 || fail(error, EINVAL, "a limit is 1 or more, or none")));
}

static const KeyRules rules[POLICY_KEY_COUNT] = {
    [POLICY_LAYOUT] = {"layout", "plain", .supported = {"plain", "records", "packed", "tiles", "raster"}},
    [POLICY_PLACEMENT] = {"placement", "jrap", .supported = {"jrap", "geo"}},
    [POLICY_PRECISION] = {"precision", "2", .most = DISPERSION_MAX_PRECISION},
    [POLICY_INDEX] = {"index", "", .check = tracer_check_index},
    [POLICY_SITES] = {"sites", "all", .check = check_sites},
    [POLICY_REPLICAS] = {"replicas", "1", .most = POLICY_MAX_REPLICAS},
    [POLICY_SPREAD] = {"spread", "1", .most = MAX_BETA},
    [POLICY_LAT] = {.name = "lat", .fallback = ""},
    [POLICY_LON] = {.name = "lon", .fallback = ""},
    [POLICY_TIME] = {.name = "time", .fallback = ""},
    [POLICY_TIME_FORMAT] = {"time_format", "", .check = time_format_check},
    [POLICY_GEOMETRY] = {.name = "geometry", .fallback = ""},
    [POLICY_ENCODING] = {"encoding", "", .check = charset_check},
    [POLICY_VARIABLES] = {.name = "variables", .fallback = ""},
    [POLICY_IGNORE] = {.name = "ignore", .fallback = ""},
    [POLICY_VERSIONS] = {"versions", "3", .most = POLICY_MAX_VERSIONS},
    [POLICY_SCHEME] = {"scheme", "xyz", .supported = {"xyz", "tms"}},
    [POLICY_GROUP] = {"group", "8", .parse = parse_group},
    [POLICY_ACCESS] = {"access", "blocks", .supported = {"blocks", "lines", "columns", "diagonal"}},
    [POLICY_TRASH] = {"trash", "off", .parse = parse_retention},
    [POLICY_QUOTA] = {"quota", "none", .parse = parse_limit},
    [POLICY_QUOTA_FILES] = {"quota_files", "none", .parse = parse_limit},
    [POLICY_HOME] = {"home", "", .check = text_check_name},
    [POLICY_KEEP] = {"keep", "", .check = check_keep},
    [POLICY_EVICT_AFTER] = {"evict_after", "", .parse = parse_retention},
};

Policy policy_defaults(void)
{
    Policy policy;
    for (size_t key = 0; key < POLICY_KEY_COUNT; key++)
        policy.values[key] = rules[key].fallback;
    return policy;
}

const char *policy_key_name(PolicyKey key)
{
    return rules[key].name;
}

bool policy_find_key(const char *name, PolicyKey *key, GError **error)
{
    for (*key = 0; *key < POLICY_KEY_COUNT; (*key)++)
        if (g_str_equal(name, rules[*key].name))
            return true;
    g_autoptr(GString) names = g_string_new(NULL);
    for (size_t i = 0; i < POLICY_KEY_COUNT; i++)
        g_string_append_printf(names, "%s%s", i ? ", " : "", rules[i].name);
    return fail(error, EINVAL, "unknown policy key '%s': the keys are %s", name, names->str);
}

static bool parse_number(const KeyRules *key, const char *value, double *number, GError **error)
{
    return key->most ? parse_count(value, key->most, number, error) : key->parse(value, number, error);
}

static bool check_value(const KeyRules *key, const char *value, GError **error)
{
    if (!*value)
        return fail(error, EINVAL, "the value is empty");
    if (key->supported[0] && !g_strv_contains(key->supported, value)) {
        g_autofree char *choices = g_strjoinv(" or ", (char **)key->supported);
        return fail(error, EINVAL, "the value must be %s", choices);
    }
    if (key->most || key->parse)
        return parse_number(key, value, &(double){0}, error);
    return !key->check || key->check(value, error);
}

bool policy_check_value(PolicyKey key, const char *value, GError **error)
{
    if (strlen(value) > MAX_VALUE_BYTES || !g_utf8_validate(value, -1, NULL))
        return fail(error, EINVAL, "%s: the value must be UTF-8, at most %d bytes", rules[key].name,
                    MAX_VALUE_BYTES);
    return check_value(&rules[key], value, error) || fail_prefix(error, "%s=%s", rules[key].name, value);
}

bool policy_has_records(const Policy *policy)
{
    return g_str_equal(policy->values[POLICY_LAYOUT], "records");
}

bool policy_has_rasters(const Policy *policy)
{
    return g_str_equal(policy->values[POLICY_LAYOUT], "raster");
}

bool policy_organizes(const Policy *policy)
{
    return policy_has_records(policy) || policy_has_rasters(policy);
}

bool policy_has_home(const Policy *policy)
{
    return *policy->values[POLICY_HOME];
}

bool policy_keeps(const Policy *policy)
{
    return *policy->values[POLICY_KEEP] && !g_str_equal(policy->values[POLICY_KEEP], "none");
}

bool policy_replicas_differ(const Policy *one, const Policy *other)
{
    static const PolicyKey keys[] = {POLICY_REPLICAS, POLICY_SPREAD, POLICY_KEEP, POLICY_EVICT_AFTER};
    bool differ = false;
    for (size_t i = 0; i < G_N_ELEMENTS(keys); i++)
        differ |= !g_str_equal(one->values[keys[i]], other->values[keys[i]]);
    return differ;
}

bool policy_has_tiles(const Policy *policy)
{
    return g_str_equal(policy->values[POLICY_LAYOUT], "tiles") && !policy_has_home(policy);
}

bool policy_packs(const Policy *policy)
{
    return policy_has_tiles(policy) ||
           (g_str_equal(policy->values[POLICY_LAYOUT], "packed") && !policy_has_home(policy));
}

bool policy_is_tms(const Policy *policy)
{
    return g_str_equal(policy->values[POLICY_SCHEME], "tms");
}

bool policy_is_geo(const Policy *policy)
{
    return g_str_equal(policy->values[POLICY_PLACEMENT], "geo");
}

const char *policy_index(const Policy *policy)
{
    const char *index = policy->values[POLICY_INDEX];
    if (!*index)
        return policy_is_geo(policy) ? "auto" : "";
    return g_str_equal(index, "none") ? "" : index;
}

double policy_number(const Policy *policy, PolicyKey key)
{
    double number = 0;
    parse_number(&rules[key], policy->values[key], &number, NULL);
    return number;
}

static GStrv split_list(const char *list)
{
    GStrv items = g_strsplit(list, ",", -1);
    for (char **item = items; *item; item++)
        g_strstrip(*item);
    return items;
}

GStrv policy_site_names(const char *sites)
{
    return g_ascii_strcasecmp(sites, "all") == 0 ? NULL : split_list(sites);
}

GStrv policy_kept_names(const Policy *policy)
{
    g_auto(GStrv) names = split_list(policy_keeps(policy) ? policy->values[POLICY_KEEP] : "");
    g_autoptr(GStrvBuilder) distinct = g_strv_builder_new();
    for (char **name = names; *name; name++)
        if (!g_strv_contains((const char *const *)name + 1, *name))
            g_strv_builder_add(distinct, *name);
    return g_strv_builder_end(distinct);
}

bool policy_ignores(const Policy *policy, const char *name)
{
    if (*name == '.' || g_str_equal(name, "_temporary") || g_str_has_suffix(name, "._COPYING_"))
        return true;
    if (!*policy->values[POLICY_IGNORE])
        return false;
    g_auto(GStrv) globs = split_list(policy->values[POLICY_IGNORE]);
    for (char **glob = globs; *glob; glob++)
        if (fnmatch(*glob, name, 0) == 0)
            return true;
    return false;
}

/* What the policy lacks if it leaves no replica for a site outside `keep`. */
static const char *find_lack_of_spares(const Policy *policy)
{
    g_auto(GStrv) kept = policy_kept_names(policy);
    return policy_number(policy, POLICY_REPLICAS) > g_strv_length(kept) ? NULL
                                                                        : "more replicas than keep has sites";
}

/* What a key needs beside itself, if the policy lacks that. */
static const char *find_lack(const Policy *policy, PolicyKey key)
{
    const char *records = policy_has_records(policy) ? NULL : "layout=records";
    const char *organized = policy_organizes(policy) ? NULL : "layout=records or layout=raster";
    const char *no_home = "a directory that is not in a home";
    switch (key) {
    case POLICY_LAT:
    case POLICY_LON:
    case POLICY_TIME:
    case POLICY_GEOMETRY:
    case POLICY_ENCODING:
        return records;
    case POLICY_TIME_FORMAT:
        return !records && g_str_equal(policy->values[POLICY_TIME], "none") ? "a time other than none"
                                                                            : records;
    case POLICY_INDEX:
        return *policy_index(policy) ? records : NULL;
    case POLICY_VARIABLES:
    case POLICY_IGNORE:
        return organized;
    case POLICY_PLACEMENT:
        return policy_is_geo(policy) ? organized : NULL;
    case POLICY_PRECISION:
        return policy_is_geo(policy) ? organized : "placement=geo";
    case POLICY_ACCESS:
        return policy_has_rasters(policy) ? NULL : "layout=raster";
    case POLICY_VERSIONS:
        return policy_packs(policy) ? NULL : "layout=packed or layout=tiles";
    case POLICY_GROUP:
        return policy_has_tiles(policy) ? NULL : "layout=tiles";
    case POLICY_SCHEME:
        return policy_has_tiles(policy) ? NULL : "layout=tiles, or an MBTiles file to be put or got";
    case POLICY_LAYOUT:
        return organized && !policy_packs(policy) && !g_str_equal(policy->values[key], "plain") ? no_home
                                                                                                : NULL;
    case POLICY_SPREAD:
        if (policy_number(policy, key) == 1)
            break;
        return policy_has_home(policy) ? no_home : find_lack_of_spares(policy);
    case POLICY_EVICT_AFTER:
        if (policy_number(policy, key) == 0)
            break;
        if (!policy_keeps(policy))
            return "keep=SITE";
        return policy_has_home(policy) ? no_home : find_lack_of_spares(policy);
    case POLICY_KEEP:
    case POLICY_SITES:
    case POLICY_REPLICAS:
    case POLICY_HOME:
    case POLICY_TRASH:
    case POLICY_QUOTA:
    case POLICY_QUOTA_FILES:
    case POLICY_KEY_COUNT:
        break;
    }
    return NULL;
}

static bool is_number(const char *text)
{
    char *end = NULL;
    return isfinite(g_ascii_strtod(text, &end)) && end != text && !*end;
}

char *policy_warning(const Policy *policy, PolicyKey key, size_t site_count)
{
    const char *name = rules[key].name, *value = policy->values[key];
    if ((key == POLICY_LAT || key == POLICY_LON) && is_number(value))
        return g_strdup_printf("%s=%s has no effect as a position: %s names a column, under layout=records",
                               name, value, name);
    if ((key == POLICY_REPLICAS || key == POLICY_SPREAD) &&
        policy_number(policy, key) > (double)MAX(site_count, 1))
        return g_strdup_printf(
            "%s=%s has no effect beyond %zu: that is how many sites there are for sites=%s", name, value,
            site_count, policy->values[POLICY_SITES]);
    const char *lack = find_lack(policy, key);
    return lack ? g_strdup_printf("%s=%s has no effect here: it needs %s", name, value, lack) : NULL;
}
