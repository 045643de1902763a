#include "mdm/sites/members.h"

#include "base/authority.h"
#include "base/error.h"
#include "base/revocations.h"
#include "base/text.h"
#include "mdm/sites/sites.h"
#include "proto/revocations.h"

typedef struct {
    uint32_t site;
    char *path;
    bool owned;
} Adoption;

struct Members {
    GMutex lock;
    GArray *adoptions;
};

void members_note_adoption(Members *members, uint32_t site, const Atlas__AdoptedTree *tree)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&members->lock);
    const char *path = bytes_text(tree->path);
    for (unsigned i = 0; i < members->adoptions->len; i++) {
        Adoption *known = &g_array_index(members->adoptions, Adoption, i);
        if (known->site == site && g_str_equal(known->path, path)) {
            known->owned |= tree->owned != 0;
            return;
        }
    }
    g_array_append_vals(members->adoptions, &(Adoption){site, g_strdup(path), tree->owned}, 1);
}

static bool load(Store *store, void *context, GError **error)
{
    (void)error;
    Members *members = context;
    g_autoptr(Rows) rows = store_select(store, "SELECT name, revoked FROM member WHERE revoked <> 0");
    while (rows_next(rows))
        revocations_note(rows_text(rows, 0), rows_u32(rows, 1));
    g_autoptr(Rows) adoptions = store_select(store, "SELECT site, path, owned FROM adoption");
    while (rows_next(adoptions))
        members_note_adoption(
            members, rows_u32(adoptions, 0),
            &(Atlas__AdoptedTree){.path = rows_bytes(adoptions, 1), .owned = (int)rows_int(adoptions, 2)});
    return true;
}

Members *members_load(Catalog *catalog, GError **error)
{
    Members *members = g_new0(Members, 1);
    members->adoptions = g_array_new(FALSE, FALSE, sizeof(Adoption));
    return catalog_read(catalog, load, members, error) ? members : NULL;
}

void members_give_orders(Members *members, uint32_t site, Atlas__SiteOrders *orders, Arena *arena)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&members->lock);
    revocations_to_orders(orders, arena);
    for (unsigned i = 0; i < members->adoptions->len; i++) {
        const Adoption *adoption = &g_array_index(members->adoptions, Adoption, i);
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

static void note_sites_as_members(Store *store)
{
    store_run(store, "INSERT INTO member SELECT name, ?1, 0 FROM site WHERE true ON CONFLICT DO NOTHING",
              TEXT(role_name(ROLE_SITE)));
}

static bool enrol(Store *store, void *context, GError **error)
{
    const Atlas__InviteRequest *request = context;
    note_sites_as_members(store);
    store_run(store, "INSERT INTO member VALUES(?1, ?2, 0) ON CONFLICT DO NOTHING", TEXT(request->name),
              TEXT(request->role));
    g_autoptr(Rows) rows =
        store_select(store, "SELECT role FROM member WHERE name = ?1", TEXT(request->name));
    if (!rows_next(rows))
        return true;
    return g_str_equal(rows_text(rows, 0), request->role) ||
           fail(error, EEXIST, "the name '%s' already has the role %s", request->name, rows_text(rows, 0));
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
    note_sites_as_members(store);
    return store_change(store, "UPDATE member SET revoked = GREATEST(revoked, ?2) WHERE name = ?1",
                        TEXT(revocation->name), INT(revocation->epoch)) ||
           fail(error, ENOENT, "nobody named '%s' has been invited", revocation->name);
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
