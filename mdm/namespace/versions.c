#include "mdm/namespace/versions.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/quotas.h"
#include "placement/packs.h"

/* How many the policy keeps, or 0 if it says nothing of versions. */
static uint64_t count_for(const Policy *policy)
{
    return policy_packs(policy) ? (uint64_t)policy_number(policy, POLICY_VERSIONS) : 0;
}

static uint64_t count_for_file(Store *store, uint64_t file)
{
    g_autoptr(Arena) arena = arena_new();
    Policy policy = policies_of_file(store, file, arena);
    return count_for(&policy);
}

static bool is_worth_keeping(const Attr *attr)
{
    return attr->size && attr->size < PACK_FILE_LIMIT_BYTES && attr->location.object;
}

bool versions_are_due(Manager *manager, Store *store, const Attr *file)
{
    return policies_in_use(manager, POLICY_LAYOUT) && file->nlink && is_worth_keeping(file) &&
           count_for_file(store, file->ino) > 1 && versions_can_add(store, file->ino);
}

/* Clients' clocks differ, and the order must not. */
static void enrol_latest(const Change *change, uint64_t file, uint64_t ino)
{
    int64_t latest_ns = versions_latest_ns(change->store, file);
    versions_enrol(change->store, file, ino, MAX(clock_wall_ns(), latest_ns + 1));
    g_array_append_val(change->to_replicate, ino);
}

uint64_t versions_add(Change *change, const Attr *file, bool pending)
{
    Attr version = *file;
    version.ino = schema_take_ids(change->store, 1);
    version.nlink = version.xattrs = 0;
    inode_insert(change->store, &version, bytes_of(""));
    enrol_latest(change, file->ino, version.ino);
    if (pending)
        versions_mark_pending(change->store, version.ino);
    return version.ino;
}

void versions_set_aside(Change *change, Attr *file, bool pending)
{
    objects_transfer(change->store, file->ino, versions_add(change, file, pending));
    file->location = (Location){0};
}

void versions_confirm(Change *change, uint64_t file)
{
    Store *store = change->store;
    if (!policies_in_use(change->manager, POLICY_LAYOUT) || !versions_clear_pending(store, file))
        return;
    uint64_t count = count_for_file(store, file);
    versions_trim(store, file, count ? count : POLICY_MAX_VERSIONS);
}

bool versions_supersede(Change *change, uint64_t dir, const Attr *old, const Attr *successor)
{
    Store *store = change->store;
    if (!policies_in_use(change->manager, POLICY_LAYOUT) || !S_ISREG(old->mode) ||
        !S_ISREG(successor->mode) || old->nlink != 1)
        return false;
    g_autoptr(Arena) arena = arena_new();
    Policy policy = policies_load(store, dir, arena);
    if (count_for(&policy) < 2)
        return false;
    /* What a temporary file held on the way is no version of the name that it takes. */
    if (successor->nlink <= 1)
        versions_forget(store, successor->ino);
    versions_withdraw(store, old->ino);
    versions_hand_over(store, old->ino, successor->ino);
    if (is_worth_keeping(old)) {
        enrol_latest(change, successor->ino, old->ino);
        versions_leave_tile_group(store, old->ino);
    }
    versions_trim(store, successor->ino, count_for(&policy));
    return is_worth_keeping(old);
}

bool versions_find(Store *store, const Attr *file, uint32_t number, Attr *version, GError **error)
{
    g_autoptr(GArray) earlier = versions_list(store, file->ino, false);
    if (!number || number > earlier->len + 1)
        return fail(error, ENOENT, "there is no version %u: the file has %u", number, earlier->len + 1);
    return inode_load(store, number == 1 ? file->ino : g_array_index(earlier, uint64_t, number - 2), version,
                      error);
}

static bool find_file(Store *store, const Atlas__VersionsRequest *request, Attr *file, GError **error)
{
    return inode_resolve(store, request->path, file, &(Attr){0}, error) &&
           (S_ISREG(file->mode) ||
            fail(error, EINVAL, "%s is not a regular file", bytes_text(request->path)));
}

/* The file takes the version's bytes, and with `keep` its own become the latest earlier version. */
static bool promote(Change *change, Attr *file, const Attr *version, bool keep, GError **error)
{
    Store *store = change->store;
    if (holds_any(store, file->ino, true) || holds_any(store, version->ino, true))
        return fail(error, EBUSY, "it is open for writing");
    versions_withdraw(store, file->ino);
    versions_release(store, version->ino);
    if (keep && file->size)
        versions_set_aside(change, file, false);
    versions_give_bytes(store, version->ino, file);
    file->location = objects_locate(store, file->ino);
    file->size = version->size;
    file->blocks = version->blocks;
    file->mtime_ns = file->ctime_ns = change->time_ns;
    change->result->ino = file->ino;
    change_save(change, file);
    return quotas_check(change, error);
}

static bool alter(Change *change, void *context, GError **error)
{
    const Atlas__VersionsRequest *request = context;
    Store *store = change->store;
    Attr file = {0};
    Attr version = {0};
    change->durable = true;
    if (!find_file(store, request, &file, error) || !change_load(change, file.ino, &file, error) ||
        !versions_find(store, &file, MAX(request->restore, request->remove), &version, error))
        return false;
    if (request->restore)
        return request->restore == 1 || promote(change, &file, &version, true, error);
    if (request->remove > 1) {
        versions_release(store, version.ino);
        return true;
    }
    return versions_find(store, &file, 2, &version, NULL)
               ? promote(change, &file, &version, false, error)
               : fail(error, EINVAL, "that is its only version: remove the file itself");
}

static bool list(Store *store, void *context, GError **error)
{
    RpcCall *call = context;
    Atlas__VersionList *reply = call->reply;
    Attr file = {0};
    if (!find_file(store, call->request, &file, error))
        return false;
    g_autoptr(GArray) inos = g_array_prepend_val(versions_list(store, file.ino, false), file.ino);
    for (unsigned i = 0; i < inos->len; i++)
        if (inode_load(store, g_array_index(inos, uint64_t, i), &file, NULL))
            MESSAGE_APPEND(call->arena, reply, versions, inode_to_wire(store, &file, call->arena));
    return true;
}

bool handle_versions(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__VersionsRequest *request = call->request;
    if (request->restore && request->remove)
        return fail(error, EINVAL, "a version cannot be restored and deleted in one call");
    leases_flush(manager->leases, true);
    /* The kernel tells a mount of a close after close(2) has returned. */
    for (int64_t deadline_us = clock_now_us() + SECOND_US; request->restore || request->remove;
         leases_flush(manager->leases, true)) {
        g_autoptr(GError) cause = NULL;
        if (change_perform(manager, alter, (void *)request, call->arena, &cause))
            break;
        if (!error_is(cause, EBUSY) || clock_now_us() > deadline_us)
            return error_move(error, &cause);
        leases_wait(manager->leases);
    }
    return catalog_read(manager->catalog, list, call, error);
}
