#include "mdm/namespace/versions.h"

#include "base/error.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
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
