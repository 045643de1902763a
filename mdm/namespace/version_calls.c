#include "mdm/namespace/version_calls.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/namespace/quotas.h"
#include "mdm/namespace/versions.h"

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
    if (holds_any_writing(store, file->ino) || holds_any_writing(store, version->ino))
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
