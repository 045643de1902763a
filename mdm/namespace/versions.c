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
           count_for_file(store, file->ino) > 1 &&
           !store_number(store, "SELECT 1 FROM version WHERE file = ?1 AND pending <> 0", INT(file->ino)) &&
           !store_number(store, "SELECT 1 FROM extent WHERE ino = ?1 AND start > 0", INT(file->ino));
}

void versions_enrol(Store *store, uint64_t file, uint64_t ino, int64_t replaced_ns)
{
    if (store_change(store, "INSERT INTO version VALUES(?1, ?2, ?3, 0) ON CONFLICT DO NOTHING", INT(file),
                     INT(replaced_ns), INT(ino)))
        store_run(store, "UPDATE inode SET trashed = trashed | " KEPT_AS_VERSION " WHERE ino = ?1", INT(ino));
}

/* Clients' clocks differ, and the order must not. */
static void enrol_latest(const Change *change, uint64_t file, uint64_t ino)
{
    int64_t latest_ns =
        (int64_t)store_number(change->store, "SELECT MAX(replaced) FROM version WHERE file = ?1", INT(file));
    versions_enrol(change->store, file, ino, MAX(clock_wall_ns(), latest_ns + 1));
    g_array_append_val(change->touched, ino);
}

uint64_t versions_add(Change *change, const Attr *file, bool pending)
{
    Attr version = *file;
    version.ino = schema_take_ids(change->store, 1);
    version.nlink = version.xattrs = 0;
    inode_insert(change->store, &version, bytes_of(""));
    enrol_latest(change, file->ino, version.ino);
    if (pending)
        store_run(change->store, "UPDATE version SET pending = 1 WHERE ino = ?1", INT(version.ino));
    return version.ino;
}

void versions_set_aside(Change *change, Attr *file, bool pending)
{
    objects_transfer(change->store, file->ino, versions_add(change, file, pending));
    file->location = (Location){0};
}

void versions_release(Store *store, uint64_t ino)
{
    if (store_change(store, "DELETE FROM version WHERE ino = ?1", INT(ino)))
        store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_AS_VERSION " WHERE ino = ?1",
                  INT(ino));
}

static void release_from(Store *store, GArray *inos, uint64_t first)
{
    for (uint64_t i = first; i < inos->len; i++)
        versions_release(store, g_array_index(inos, uint64_t, i));
    g_array_unref(inos);
}

GArray *versions_list(Store *store, uint64_t file, bool pending_too)
{
    return rows_collect(store_select(
        store, "SELECT ino FROM version WHERE file = ?1 AND pending <= ?2 ORDER BY replaced DESC", INT(file),
        INT(pending_too)));
}

void versions_trim(Store *store, uint64_t file, uint64_t count)
{
    release_from(store, versions_list(store, file, false), count - 1);
}

void versions_forget(Store *store, uint64_t file)
{
    release_from(store, versions_list(store, file, true), 0);
    versions_release(store, file);
}

void versions_withdraw(Store *store, uint64_t file)
{
    release_from(store,
                 rows_collect(store_select(store, "SELECT ino FROM version WHERE file = ?1 AND pending <> 0",
                                           INT(file))),
                 0);
}

void versions_confirm(Change *change, uint64_t file)
{
    Store *store = change->store;
    if (!policies_in_use(change->manager, POLICY_LAYOUT) ||
        !store_change(store, "UPDATE version SET pending = 0 WHERE file = ?1", INT(file)))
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
    store_run(store,
              "UPDATE version AS v SET file = ?2 WHERE file = ?1 AND NOT EXISTS(SELECT 1 FROM version n "
              "WHERE n.file = ?2 AND n.replaced = v.replaced)",
              INT(old->ino), INT(successor->ino));
    if (is_worth_keeping(old)) {
        enrol_latest(change, successor->ino, old->ino);
        store_run(store, "UPDATE packed SET tile_group = 0 WHERE ino = ?1", INT(old->ino));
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

uint64_t versions_file_of(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT file FROM version WHERE ino = ?1", INT(ino));
}
