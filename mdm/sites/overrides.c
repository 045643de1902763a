/* What admins set for a site: figures in place of its measurements, its group, and the limits of its link. */
#include "mdm/sites/site_record.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/text.h"

#include <math.h>

typedef struct {
    const char *site;
    SiteOverride *rows;
    size_t count;
} Overrides;

void site_override(Site *site, const char *name, const char *value)
{
    const Resource *resource = resource_find(name);
    if (resource) {
        site->overrides[resource - resource_table] = value ? g_ascii_strtod(value, NULL) : NAN;
    } else if (g_str_equal(name, RESOURCE_GROUP)) {
        site->group = g_intern_string(value);
    } else if (g_str_equal(name, RESOURCE_RATE)) {
        site->limits.rate = value ? g_ascii_strtod(value, NULL) : 0;
    } else if (g_str_equal(name, RESOURCE_WINDOW)) {
        site->window = value && hours_parse(value, &site->limits.hours, NULL) ? g_intern_string(value) : NULL;
        site->limits.hours = site->window ? site->limits.hours : (Hours){0};
    }
}

LinkLimits sites_link_limits(Sites *sites, uint32_t id)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, id);
    return site ? site->limits : (LinkLimits){0};
}

bool sites_is_open(Sites *sites, uint32_t id)
{
    return hours_include(sites_link_limits(sites, id).hours,
                         workers_wall_ns(sites->manager->workers) / SECOND_NS);
}

static bool to_row(const Atlas__Override *override, SiteOverride *row, Arena *arena, GError **error)
{
    const Resource *resource = resource_find(override->resource);
    bool window = g_str_equal(override->resource, RESOURCE_WINDOW);
    if (!resource && !window && !g_str_equal(override->resource, RESOURCE_RATE))
        return fail(error, EINVAL, "'%s' is not a resource", override->resource);
    *row = (SiteOverride){.resource = resource ? resource->field : override->resource};
    if (override->clear)
        return true;
    if (window) {
        row->value = override->text;
        return hours_parse(override->text, &(Hours){0}, error);
    }
    bool may_be_zero = resource && resource->may_be_zero;
    if (!isfinite(override->value) || (may_be_zero ? override->value < 0 : override->value <= 0))
        return fail(error, EINVAL, "%s must be %s", resource ? resource->key : override->resource,
                    may_be_zero ? "0 or more" : "above 0");
    row->value =
        g_ascii_dtostr(arena_alloc(arena, G_ASCII_DTOSTR_BUF_SIZE), G_ASCII_DTOSTR_BUF_SIZE, override->value);
    return true;
}

static bool save(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Overrides *changes = context;
    for (size_t i = 0; i < changes->count; i++)
        site_rows_override(store, changes->site, changes->rows[i].resource, changes->rows[i].value);
    return true;
}

bool handle_set_site(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SetSiteRequest *request = call->request;
    Overrides changes = {request->name,
                         arena_alloc(call->arena, (request->n_overrides + 1) * sizeof(SiteOverride)), 0};
    if (!sites_find(manager->sites, request->name, call->arena, error) ||
        (*request->group && !text_check_name(request->group, error)))
        return false;
    for (size_t i = 0; i < request->n_overrides; i++)
        if (!to_row(request->overrides[i], &changes.rows[changes.count++], call->arena, error))
            return false;
    if (*request->group)
        changes.rows[changes.count++] = (SiteOverride){.resource = RESOURCE_GROUP, .value = request->group};
    if (!catalog_write(manager->catalog, save, &changes, DURABLY, error))
        return false;
    for (size_t i = 0; i < changes.count && !policies_in_use(manager, POLICY_PLACEMENT); i++)
        if (changes.rows[i].value && resource_find(changes.rows[i].resource) == resource_find("capacity"))
            g_warning("site %s: capacity has no effect until a directory has placement=geo", request->name);
    g_mutex_lock(&manager->sites->lock);
    Site *site = site_by_name(manager->sites, request->name);
    for (size_t i = 0; i < changes.count; i++)
        site_override(site, changes.rows[i].resource, changes.rows[i].value);
    site_note_change(manager->sites, site);
    g_mutex_unlock(&manager->sites->lock);
    /* The notice that asks for this carries the new figures, so every client has them on return. */
    leases_flush(manager->leases, true);
    return true;
}
