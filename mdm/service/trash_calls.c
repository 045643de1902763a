/* `atlasctl trash`. */
#include "mdm/service/handlers.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/trash_rows.h"
#include "mdm/catalog/version_rows.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/core/tasks.h"
#include "mdm/integrity/reaper.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"

enum {
    PAGE_ENTRIES = 512
};

/* All that the request names, in order of path and the newest first. */
static Atlas__TrashPage *find_entries(const RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Atlas__TrashPage *all = MESSAGE_NEW(call->arena, trash_page);
    leases_flush(manager->leases, false);
    Store *store = catalog_begin_read(manager->catalog);
    trash_list(store, call->request, all, call->arena);
    return catalog_end_read(manager->catalog, store, error) ? all : NULL;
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
    const char *kept[PAGE_ENTRIES];
} Handling;

/* A file that was in a home cannot go back there. It goes to /lost+found, and `*kept` is its path. */
static bool restore(Change *change, uint64_t ino, const char **kept, GError **error)
{
    ProtobufCBinaryData packed = {0};
    Attr attr = {0};
    if (!trash_load_lineage(change->store, ino, &packed, change->arena) ||
        !inode_load(change->store, ino, &attr, NULL))
        return fail(error, ENOENT, "it has just left the trash");
    const Atlas__Lineage *lineage =
        message_unpack(change->arena, &atlas__lineage__descriptor, packed.data, packed.len, error);
    if (!lineage)
        return false;
    if (attr.home && holds_any(change->store, ino, true))
        return fail(error, EBUSY, "its station still has it open for writing");
    g_autoptr(GError) cause = NULL;
    if (!lineage_link(change, lineage, &attr, &cause)) {
        if (!error_is(cause, EROFS))
            return error_move(error, &cause);
        *kept = lost_found_directory(change, &attr, lineage->steps[lineage->n_steps - 1]->name);
    }
    versions_release(change->store, ino);
    return true;
}

static bool handle_page(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    Handling *handling = context;
    if (!handling->restores)
        store_use_reserve(change->store);
    for (size_t i = 0; i < handling->page.n_entries; i++) {
        uint64_t ino = handling->page.entries[i]->id;
        g_clear_error(&handling->errors[i]);
        if (!handling->restores || restore(change, ino, &handling->kept[i], &handling->errors[i]))
            trash_release(change->store, ino);
    }
    xattrs_prune_kept(change->store);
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
            if (ok && handling.kept[i])
                tasks_note(tasks, "%s was in a home, which only its station can change, and is back as %s",
                           bytes_text(handling.page.entries[i]->path), handling.kept[i]);
            if (failure)
                tasks_fail(tasks, bytes_text(handling.page.entries[i]->path), failure);
            else
                tasks_count(tasks, 1, (int64_t)handling.page.entries[i]->size);
        }
    }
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
