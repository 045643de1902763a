#include "client/namespace/places.h"

#include "client/objects/site_table.h"
#include "client/session/home.h"

static void *ask_about(Client *client, const char *method, uint64_t ino, Arena *arena, GError **error)
{
    Atlas__InodeRequest request = MESSAGE(inode_request, .ino = ino);
    return home_or_read(client->session, method, &request, arena, error);
}

GArray *places_of_file(Client *client, const Attr *attr, bool fresh, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Attr *wire = attr_to_wire(attr, arena);
    if (!fresh || attr->location.irregular) {
        const Atlas__Found *found = ask_about(client, "GetAttr", attr->ino, arena, error);
        if (!found)
            return NULL;
        wire = found->attr ? found->attr : wire;
    }
    GArray *stretches = g_array_new(FALSE, FALSE, sizeof(Stretch));
    for (size_t i = 0; i < wire->n_extents; i++) {
        const Atlas__Extent *extent = wire->extents[i];
        Stretch stretch = {.start = extent->start};
        for (size_t j = 0; j < MIN(extent->n_replicas, POLICY_MAX_REPLICAS); j++)
            stretch.sites[j] = extent->replicas[j]->site;
        g_array_append_val(stretches, stretch);
    }
    return stretches;
}

char *places_host(Client *client, uint32_t site)
{
    return site_table_host(client->session->site_table, site);
}

static void apply(Policy *policy, Atlas__Xattr *const *xattrs, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const char *name = bytes_text(xattrs[i]->name);
        PolicyKey key = 0;
        if (g_str_has_prefix(name, POLICY_PREFIX) &&
            policy_find_key(name + strlen(POLICY_PREFIX), &key, NULL))
            policy->values[key] = bytes_text(xattrs[i]->value);
    }
}

bool places_policy(Client *client, uint64_t dir, Policy *policy, Arena *arena, GError **error)
{
    const Atlas__Xattrs *all = ask_about(client, "GetXattrs", dir, arena, error);
    if (!all)
        return false;
    *policy = policy_defaults();
    apply(policy, all->inherited, all->n_inherited);
    apply(policy, all->xattrs, all->n_xattrs);
    return true;
}
