#include "mdm/namespace/trash.h"

#include "base/error.h"
#include "base/text.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/core/tasks.h"
#include "mdm/integrity/reaper.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/versions.h"
#include "mdm/organize/organizer.h"

enum {
    PAGE_ENTRIES = 512,
    MAX_EXPIRED_PER_COMMIT = 10000
};

void trash_consider(Change *change, uint64_t dir, ProtobufCBinaryData name, const Attr *attr)
{
    if (S_ISDIR(attr->mode) && attr->xattrs && store_number(change->store, "SELECT 1 FROM trash LIMIT 1"))
        lineage_keep_directory(change, attr->ino);
    if (!policies_in_use(change->manager, POLICY_TRASH) || attr->nlink != 1 ||
        !(S_ISREG(attr->mode) || S_ISLNK(attr->mode)))
        return;
    Store *store = change->store;
    Policy policy = policies_load(store, dir, change->arena);
    int64_t keep_ns = (int64_t)(policy_number(&policy, POLICY_TRASH) * SECOND_NS);
    if (!keep_ns)
        return;
    const Atlas__Lineage *lineage = lineage_of_name(store, dir, name, attr->ino, change->arena);
    store_run(store, "DELETE FROM trash WHERE ino = ?1", INT(attr->ino));
    store_run(store, "INSERT INTO trash VALUES(?1, ?2, ?3, ?4, CAST(?4 AS INTEGER) + ?5, ?6, ?7)",
              INT(attr->ino), BLOB(bytes_of(lineage_path(lineage, change->arena))),
              BLOB(message_bytes(change->arena, lineage)), INT(clock_wall_ns()), INT(keep_ns),
              TEXT(policy.values[POLICY_REPLICAS]), TEXT(policy.values[POLICY_SITES]));
    store_run(store, "UPDATE inode SET trashed = trashed | " KEPT_IN_TRASH " WHERE ino = ?1", INT(attr->ino));
}

static bool release(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_IN_TRASH " WHERE ino = ?1", INT(ino));
    return store_change(store, "DELETE FROM trash WHERE ino = ?1", INT(ino));
}

static bool release_expired(Store *store, void *context, GError **error)
{
    (void)error;
    GArray *inos = context;
    store_use_reserve(store);
    for (unsigned i = 0; i < inos->len; i++)
        if (store_number(store, "SELECT expires <= ?2 FROM trash WHERE ino = ?1",
                         INT(g_array_index(inos, uint64_t, i)), INT(clock_wall_ns())))
            release(store, g_array_index(inos, uint64_t, i));
    lineage_forget_directories(store);
    return true;
}

void trash_expire(Catalog *catalog)
{
    g_autoptr(GArray) inos = catalog_collect(catalog, "SELECT ino FROM trash WHERE expires <= ?1 LIMIT ?2",
                                             INT(clock_wall_ns()), INT(MAX_EXPIRED_PER_COMMIT));
    if (inos->len)
        catalog_write(catalog, release_expired, inos, LAZILY, NULL);
}

static bool select_entries(Store *store, void *context, GError **error)
{
    (void)error;
    RpcCall *call = context;
    const Atlas__TrashRequest *request = call->request;
    Atlas__TrashPage *all = call->reply;
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT t.ino, t.path, i.size, t.removed, t.expires FROM trash t JOIN inode i ON i.ino = t.ino"
        " WHERE i.nlink = 0 AND ?1 IN (0, t.ino) ORDER BY t.path, t.removed DESC",
        INT(request->id));
    while (rows_next(rows)) {
        if (!text_path_is_within(rows_text(rows, 1), bytes_text(request->path)))
            continue;
        Atlas__TrashEntry *entry = MESSAGE_NEW(call->arena, trash_entry);
        entry->id = rows_u64(rows, 0);
        entry->path = rows_copy(rows, 1, call->arena);
        entry->size = rows_u64(rows, 2);
        entry->removed_ns = rows_int(rows, 3);
        entry->expires_ns = rows_int(rows, 4);
        MESSAGE_APPEND(call->arena, all, entries, entry);
    }
    return true;
}

/* All that the request names, in order of path and the newest first. */
static Atlas__TrashPage *find_entries(const RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    RpcCall search = *call;
    search.reply = MESSAGE_NEW(call->arena, trash_page);
    leases_flush(manager->leases, false);
    return catalog_read(manager->catalog, select_entries, &search, error) ? search.reply : NULL;
}

static Atlas__TrashPage page_of(const Atlas__TrashPage *all, size_t first)
{
    Atlas__TrashPage page = *all;
    page.entries += first;
    page.n_entries = MIN(all->n_entries - first, PAGE_ENTRIES);
    return page;
}

bool handle_list_trash(RpcCall *call, GError **error)
{
    const Atlas__TrashPage *all = find_entries(call, error);
    for (size_t first = 0; all && first < all->n_entries; first += PAGE_ENTRIES) {
        Atlas__TrashPage page = page_of(all, first);
        if (!rpc_send(call, &page, error))
            return false;
    }
    return all;
}

typedef struct {
    Atlas__TrashPage page;
    bool restores;
    GError *errors[PAGE_ENTRIES];
} Handling;

static bool restore(Change *change, uint64_t ino, GError **error)
{
    g_autoptr(Rows) rows = store_select(change->store, "SELECT lineage FROM trash WHERE ino = ?1", INT(ino));
    Attr attr = {0};
    if (!rows_next(rows) || !inode_load(change->store, ino, &attr, NULL))
        return fail(error, ENOENT, "it has just left the trash");
    const Atlas__Lineage *lineage = message_unpack(change->arena, &atlas__lineage__descriptor,
                                                   rows_bytes(rows, 0).data, rows_bytes(rows, 0).len, error);
    if (!lineage || !lineage_link(change, lineage, &attr, error))
        return false;
    versions_release(change->store, ino);
    return true;
}

static bool handle_page(Change *change, void *context, GError **error)
{
    (void)error;
    Handling *handling = context;
    if (!handling->restores)
        store_use_reserve(change->store);
    for (size_t i = 0; i < handling->page.n_entries; i++) {
        uint64_t ino = handling->page.entries[i]->id;
        g_clear_error(&handling->errors[i]);
        if (!handling->restores || restore(change, ino, &handling->errors[i]))
            release(change->store, ino);
    }
    lineage_forget_directories(change->store);
    change->durable = true;
    return true;
}

static bool handle_all(RpcCall *call, const Atlas__TrashPage *all, bool restores, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(Tasks) tasks = tasks_new(call);
    bool ok = true;
    for (size_t first = 0; ok && first < all->n_entries; first += PAGE_ENTRIES) {
        g_autoptr(Arena) arena = arena_new();
        Handling handling = {.page = page_of(all, first), .restores = restores};
        ok = change_perform(manager, handle_page, &handling, arena, error);
        for (size_t i = 0; i < handling.page.n_entries; i++) {
            g_autoptr(GError) failure = handling.errors[i];
            if (failure)
                tasks_fail(tasks, bytes_text(handling.page.entries[i]->path), failure);
            else
                tasks_count(tasks, 1, (int64_t)handling.page.entries[i]->size);
        }
    }
    organizer_notice_change(manager->organizer);
    if (!restores)
        reaper_await(manager->reaper);
    return ok && tasks_finish(tasks, "file", "could not be restored", error);
}

bool handle_restore_trash(RpcCall *call, GError **error)
{
    Atlas__TrashPage *all = find_entries(call, error);
    if (!all)
        return false;
    if (!all->n_entries)
        return fail(error, ENOENT, "the trash has no such file from %s",
                    bytes_text(((const Atlas__TrashRequest *)call->request)->path));
    size_t newest = 1;
    for (size_t i = 1; i < all->n_entries; i++)
        if (!bytes_equal(all->entries[i]->path, all->entries[newest - 1]->path))
            all->entries[newest++] = all->entries[i];
    all->n_entries = newest;
    return handle_all(call, all, true, error);
}

bool handle_empty_trash(RpcCall *call, GError **error)
{
    const Atlas__TrashPage *all = find_entries(call, error);
    return all && handle_all(call, all, false, error);
}
