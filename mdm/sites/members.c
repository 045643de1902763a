#include "mdm/sites/members.h"

#include "base/authority.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/revocations.h"
#include "base/text.h"
#include "mdm/catalog/member_rows.h"
#include "mdm/sites/sites.h"
#include "proto/revocations.h"

typedef struct {
    uint32_t site;
    char *path;
    bool owned;
} KnownTree;

struct Members {
    GMutex lock;
    GArray *adoptions;
};

void members_note_adoption(Members *members, const Adoption *adoption)
{
    LOCK(members);
    for (unsigned i = 0; i < members->adoptions->len; i++) {
        KnownTree *known = &g_array_index(members->adoptions, KnownTree, i);
        if (known->site == adoption->site && g_str_equal(known->path, adoption->path)) {
            known->owned |= adoption->owned;
            return;
        }
    }
    g_array_append_vals(members->adoptions,
                        &(KnownTree){adoption->site, g_strdup(adoption->path), adoption->owned}, 1);
}

Members *members_load(Store *store)
{
    Members *members = g_new0(Members, 1);
    members->adoptions = g_array_new(FALSE, FALSE, sizeof(KnownTree));
    member_rows_load_revocations(store);
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const Adoption *all = adoptions_list(store, 0, &count, arena);
    for (size_t i = 0; i < count; i++)
        members_note_adoption(members, &all[i]);
    return members;
}

void members_give_orders(Members *members, uint32_t site, Atlas__SiteOrders *orders, Arena *arena)
{
    LOCK(members);
    revocations_to_orders(orders, arena);
    for (unsigned i = 0; i < members->adoptions->len; i++) {
        const KnownTree *adoption = &g_array_index(members->adoptions, KnownTree, i);
        if (adoption->site != site)
            continue;
        Atlas__AdoptedTree *tree = MESSAGE_NEW(arena, adopted_tree);
        tree->path = bytes_of(adoption->path);
        tree->owned = adoption->owned;
        MESSAGE_APPEND(arena, orders, adopted, tree);
    }
}

/* `atlasctl up` gives these names to the federation's own credentials. */
static bool check_not_reserved(const char *name, GError **error)
{
    return (!g_str_equal(name, role_name(ROLE_ADMIN)) && !g_str_equal(name, role_name(ROLE_MANAGER))) ||
           fail(error, EINVAL, "the name '%s' belongs to the federation's own credentials", name);
}

static bool enrol(Store *store, void *context, GError **error)
{
    const Atlas__InviteRequest *request = context;
    return member_rows_add(store, request->name, request->role, error);
}

static bool issue(RpcCall *call, Role role, const char *name, uint32_t epoch, GError **error)
{
    Manager *manager = call->context;
    Atlas__Invitation *invitation = call->reply;
    g_autoptr(Credentials) credentials = g_new0(Credentials, 1);
    credentials->role = role;
    credentials->name = g_strdup(name);
    credentials->federation = g_strdup(manager->credentials->federation);
    if (!authority_issue(manager->directory, credentials, epoch, error))
        return false;
    invitation->authority_pem = arena_text(call->arena, credentials->authority_pem);
    invitation->certificate_pem = arena_text(call->arena, credentials->certificate_pem);
    invitation->key_pem = arena_text(call->arena, credentials->key_pem);
    return true;
}

bool handle_invite(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__InviteRequest *request = call->request;
    Role role = role_parse(request->role);
    if (!(role & (ROLES_MOUNTING | ROLE_SITE)))
        return fail(error, EINVAL, "'%s' is not a role: use site, client or admin", request->role);
    if (!text_check_name(request->name, error) || !check_not_reserved(request->name, error) ||
        !issue(call, role, request->name, revocations_epoch(request->name), error) ||
        !catalog_write(manager->catalog, enrol, (void *)request, DURABLY, error))
        return false;
    g_message("%s invited %s as %s", call->peer.name, request->name, request->role);
    return true;
}

bool handle_renew(RpcCall *call, GError **error)
{
    g_message("%s renews its certificate", call->peer.name);
    return issue(call, call->peer.role, call->peer.name, call->peer.epoch, error);
}

static bool mark_revoked(Store *store, void *context, GError **error)
{
    const Atlas__Revocation *revocation = context;
    store_use_reserve(store);
    return member_rows_revoke(store, revocation->name, revocation->epoch, error);
}

bool handle_revoke(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    char *name = ((const Atlas__NameRequest *)call->request)->name;
    /* The time keeps an epoch ahead of those that a catalog restored from a backup has forgotten. */
    Atlas__Revocation revocation = {.name = name, .epoch = (uint32_t)(clock_wall_ns() / SECOND_NS)};
    revocation.epoch = MAX(revocation.epoch, revocations_epoch(name) + 1);
    if (!check_not_reserved(name, error) ||
        !catalog_write(manager->catalog, mark_revoked, &revocation, DURABLY, error))
        return false;
    revocations_note(name, revocation.epoch);
    g_message("%s revoked %s", call->peer.name, name);
    sites_shut_out(manager->sites, name);

    /* A site that cannot be told now learns it from the answer to its next heartbeat. */
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, call->arena);
    for (size_t i = 0; i < count; i++)
        if (!g_str_equal(sites[i]->name, name))
            sites_measure(manager->sites, sites[i]->id, false, NULL);
    leases_announce(manager->leases);
    return true;
}
