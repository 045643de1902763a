#include "mdm/sites/link_table.h"

#include "base/locks.h"
#include "mdm/sites/site_record.h"

/* For this long, real transfers count for more than a later probe. */
#define TRANSFERS_PREVAIL_US (600 * SECOND_US)

typedef struct {
    Atlas__SiteLink link; /* its name is the Site's own */
    int64_t timed_us;
} Entry;

struct LinkRow {
    char *name;
    int64_t heard_us;
    GHashTable *entries; /* a site's name -> Entry */
};

static LinkRow *new_row(void)
{
    LinkRow *row = g_new0(LinkRow, 1);
    row->entries = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free);
    return row;
}

static gboolean free_if_expired(void *address, void *value, void *unused G_GNUC_UNUSED)
{
    LinkRow *row = value;
    if (clock_now_us() - row->heard_us <= LINK_LIFETIME_US)
        return FALSE;
    g_hash_table_unref(row->entries);
    g_free(row->name);
    g_free(row);
    g_free(address);
    return TRUE;
}

static bool is_current(const Entry *entry)
{
    return entry && (entry->link.local || clock_now_us() - entry->timed_us <= LINK_LIFETIME_US);
}

/* An age is in whole seconds, so the same figure may seem a second older when it is reported again. */
static bool supersedes(const Entry *heard, const Entry *known)
{
    if (!known || known->link.local || heard->link.local)
        return true;
    if (heard->link.probed != known->link.probed)
        return heard->link.probed ? heard->timed_us > known->timed_us + TRANSFERS_PREVAIL_US
                                  : known->timed_us <= heard->timed_us + TRANSFERS_PREVAIL_US;
    return heard->timed_us >= known->timed_us - SECOND_US;
}

static void take_links(Sites *sites, LinkRow *row, Atlas__SiteLink *const *links, size_t count)
{
    assert_locked(&sites->lock);
    for (size_t i = 0; i < count; i++) {
        const Atlas__SiteLink *link = links[i];
        const Site *site = site_by_name(sites, link->site);
        if (!site || link_from_wire(link, LINK_SEND).origin == LINK_GUESSED)
            continue;
        Entry heard = {MESSAGE(site_link, .site = site->name, .local = link->local, .probed = link->probed,
                               .send_rate = link_figure(link->send_rate),
                               .receive_rate = link_figure(link->receive_rate),
                               .round_trip_seconds = link_figure(link->round_trip_seconds)),
                       clock_now_us() - link->age_s * SECOND_US};
        if (supersedes(&heard, g_hash_table_lookup(row->entries, site->name)))
            g_hash_table_insert(row->entries, site->name, g_memdup2(&heard, sizeof(heard)));
    }
}

Position link_table_hear_client(RpcCall *call, Atlas__SiteLink *const *links, size_t count)
{
    Sites *sites = ((Manager *)call->context)->sites;
    /* A call from within this process is at the manager. */
    if (!call->exchange)
        return (Position){0};
    Position position = {.address = rpc_peer_host(call), .links = links, .link_count = count};
    LOCK(sites);
    LinkRow *row = g_hash_table_lookup(sites->client_links, position.address);
    if (!row && count) {
        g_hash_table_foreach_remove(sites->client_links, free_if_expired, NULL);
        row = new_row();
        g_hash_table_insert(sites->client_links, g_strdup(position.address), row);
    }
    if (row)
        row->heard_us = clock_now_us();
    if (!count)
        return position;
    g_free(row->name);
    row->name = g_strdup(call->peer.name);
    take_links(sites, row, links, count);
    return position;
}

void link_table_hear_site(Sites *sites, const char *name, Atlas__SiteLink *const *links, size_t count)
{
    LOCK(sites);
    Site *site = count ? site_by_name(sites, name) : NULL;
    if (!site)
        return;
    site->links = site->links ? site->links : new_row();
    take_links(sites, site->links, links, count);
}

static Link look_up(const LinkRow *row, const char *site, LinkDirection direction)
{
    const Entry *entry = row ? g_hash_table_lookup(row->entries, site) : NULL;
    return link_from_wire(is_current(entry) && !entry->link.local ? &entry->link : NULL, direction);
}

/* The site that receives is the one that times a copy. Failing that, the other direction stands for it. */
static Link between_sites(const Site *from, const Site *to)
{
    if (from == to)
        return LINK_NONE_TO_CROSS;
    Link link = look_up(to->links, from->name, LINK_RECEIVE);
    return link.origin == LINK_GUESSED ? look_up(from->links, to->name, LINK_RECEIVE) : link;
}

static bool is_local(Position position, const char *site)
{
    for (size_t i = 0; i < position.link_count; i++)
        if (position.links[i]->local && g_str_equal(position.links[i]->site, site))
            return true;
    return false;
}

/* The site at the position, or one on the same machine, or NULL. */
static const Site *site_at(Sites *sites, Position position)
{
    for (size_t i = 0; i < position.link_count; i++)
        if (position.links[i]->local)
            return site_by_name(sites, position.links[i]->site);
    return position.site ? site_by_id(sites, position.site) : NULL;
}

/* As link_of_site(). */
static Link usual_link(const Site *site)
{
    double set = site->overrides[resource_find("link") - resource_table];
    return isnan(set) ? (Link){.origin = LINK_GUESSED, .rate = site->report->resources->link_bandwidth}
                      : (Link){.origin = LINK_SET, .rate = set};
}

/* `own` is site_at() the position. */
static Link link_to(Sites *sites, Position position, const Site *own, LinkDirection direction,
                    const Site *other)
{
    const LinkRow *row = position.address ? g_hash_table_lookup(sites->client_links, position.address) : NULL;
    Link known = is_local(position, other->name) ? LINK_NONE_TO_CROSS : look_up(row, other->name, direction);
    if (known.origin == LINK_GUESSED && own)
        known = direction == LINK_SEND ? between_sites(own, other) : between_sites(other, own);
    return link_resolve(known, usual_link(other), own ? own->report->resources->link_bandwidth : 0);
}

Link *link_table_row(Sites *sites, Position position, LinkDirection direction,
                     Atlas__SiteStatus *const *others, size_t count, Arena *arena)
{
    Link *links = arena_alloc(arena, count * sizeof(Link));
    LOCK(sites);
    const Site *own = site_at(sites, position);
    /* Both lists are in order of name. */
    for (size_t i = 0, at = 0; i < count; at++) {
        g_assert(at < sites->all->len);
        const Site *other = sites->all->pdata[at];
        if (other->id == others[i]->id)
            links[i++] = link_to(sites, position, own, direction, other);
    }
    return links;
}

Link link_table_get(Sites *sites, Position position, LinkDirection direction, uint32_t other)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, other);
    return site ? link_to(sites, position, site_at(sites, position), direction, site) : (Link){0};
}

static void list_row(Sites *sites, const LinkRow *row, const char *name, const char *address, RpcCall *call)
{
    Atlas__LinkRow *listed = MESSAGE_NEW(call->arena, link_row);
    listed->name = arena_text(call->arena, name);
    listed->address = arena_text(call->arena, address);
    for (unsigned i = 0; i < sites->all->len; i++) {
        const Site *site = sites->all->pdata[i];
        const Entry *entry = g_hash_table_lookup(row->entries, site->name);
        if (!is_current(entry) || site->mode == SITE_REMOVED)
            continue;
        Atlas__SiteLink *link = arena_copy(call->arena, &entry->link, sizeof(entry->link));
        link->age_s = (uint32_t)((clock_now_us() - entry->timed_us) / SECOND_US);
        MESSAGE_APPEND(call->arena, listed, links, link);
    }
    MESSAGE_APPEND(call->arena, (Atlas__LinkTable *)call->reply, rows, listed);
}

bool handle_list_links(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    Sites *sites = ((Manager *)call->context)->sites;
    LOCK(sites);
    for (unsigned i = 0; i < sites->all->len; i++) {
        const Site *site = sites->all->pdata[i];
        if (site->links && site->mode != SITE_REMOVED)
            list_row(sites, site->links, site->name, "", call);
    }
    g_hash_table_foreach_remove(sites->client_links, free_if_expired, NULL);
    g_autoptr(GList) addresses =
        g_list_sort(g_hash_table_get_keys(sites->client_links), (GCompareFunc)strcmp);
    for (const GList *address = addresses; address; address = address->next) {
        const LinkRow *row = g_hash_table_lookup(sites->client_links, address->data);
        list_row(sites, row, row->name, address->data, call);
    }
    return true;
}
