/* Sites, what admins have overridden of them, and which apps they run how fast, as rows of the catalog. */
#pragma once

#include "mdm/catalog/catalog.h"

/* What an admin has decided about a site. The legal changes stand in a table in site_rows.c. */
typedef enum {
    SITE_ACTIVE,
    SITE_DRAINING,
    SITE_REMOVED, /* it is not listed, and its agent is refused */
    SITE_FRESH    /* it was removed and may join again, on a new disk too */
} SiteMode;

typedef struct {
    uint32_t id;
    const char *name;
    ProtobufCBinaryData report; /* packed, as it was last saved */
    SiteMode mode;
    bool recovering; /* it has yet to be compared with a restored catalog */
} SiteRow;

SiteRow *site_rows_list(Store *store, size_t *count, Arena *arena);

/* The id of the site that has this name, or 0. */
uint32_t site_rows_find(Store *store, const char *name);

/* Saves the report under the name, adding a site if that is new. Sets `id` and `recovering`. */
void site_rows_register(Store *store, SiteRow *site);

/* Replaces the report of the site with that `id`. */
void site_rows_set_report(Store *store, const SiteRow *site);

/* Fails with EBUSY if the mode cannot follow the present one, which takes two commands at the same time. */
bool site_rows_set_mode(Store *store, uint32_t id, SiteMode mode, GError **error);
bool site_rows_end_recovering(Catalog *catalog, uint32_t id, GError **error);

typedef struct {
    uint32_t site;
    const char *resource, *value;
} SiteOverride;

SiteOverride *site_rows_list_overrides(Store *store, size_t *count, Arena *arena);
/* A `value` of NULL removes it. */
void site_rows_override(Store *store, const char *site, const char *resource, const char *value);

/* The sites that may run an app, spelled as the `sites` policy is. Setting returns whether it had a rule. */
const char *app_rule_load(Store *store, const char *app, Arena *arena);
bool app_rule_set(Store *store, const char *app, const char *sites);

/* The bytes a second that a site has been seen to run an app at, or 0. */
double app_rate_load(Store *store, const char *app, uint32_t site);
/* Each run halves the weight of those before it, and a long one counts for more than a short. */
void app_rate_add_run(Store *store, const char *app, uint32_t site, uint64_t bytes, int64_t elapsed_us);
