#include "gateway/hdfs/calls.h"

#include "base/error.h"
#include "gateway/edits.h"
#include "gateway/hdfs/blocks.h"
#include "gateway/hdfs/writers.h"

/* Takes over the upload. */
static Hadoop__FileStatus *begin(const Call *call, Upload *upload, const char *client, GError **error)
{
    g_autoptr(Upload) own = upload;
    Storage storage;
    if (!own || !storage_of(call->visitor, &own->item, &storage, error))
        return NULL;
    Hadoop__FileStatus *status = call_status(call, &own->item.attr, &storage);
    writers_add(g_steal_pointer(&own), client, call->visitor->user->uid);
    return status;
}

static const void *create(const Call *call, GError **error)
{
    const Hadoop__CreateRequest *request = call->request;
    unsigned flags = (request->flags & HADOOP__CREATE_REQUEST__FLAG__OVERWRITE ? UPLOAD_OVERWRITE : 0U) |
                     (request->make_parents ? UPLOAD_MAKE_PARENTS : 0U);
    Hadoop__StatusReply *reply = HADOOP_NEW(call->arena, status_reply);
    if (writers_check_room(error))
        reply->status = begin(
            call,
            upload_create(call->visitor, bytes_text(request->path), request->mode->bits, flags, 0, error),
            request->client, error);
    return reply->status ? reply : NULL;
}

static const void *append(const Call *call, GError **error)
{
    const Hadoop__AppendRequest *request = call->request;
    Hadoop__AppendReply *reply = HADOOP_NEW(call->arena, append_reply);
    if (writers_check_room(error))
        reply->status = begin(call, upload_resume(call->visitor, bytes_text(request->path), error),
                              request->client, error);
    return reply->status ? reply : NULL;
}

static const void *add_block(const Call *call, GError **error)
{
    const Hadoop__AddBlockRequest *request = call->request;
    g_autoptr(Writer) writer =
        writers_find(request->file_id, request->client, call->visitor->user->uid, error);
    if (!writer)
        return NULL;
    if (request->n_excluded) {
        error_set(error, EIO, "the client could not send data to %s port %u, which is the only data node",
                  call->self->text, call->self->port);
        return NULL;
    }
    Hadoop__BlockReply *reply = HADOOP_NEW(call->arena, block_reply);
    uint64_t offset = 0;
    uint64_t block = writer_start_block(writer, &offset, error);
    reply->block = block ? blocks_for_writing(call, request->file_id, block, offset) : NULL;
    return block ? reply : NULL;
}

/* A client gives a block up only before it has sent any of it. */
static const void *abandon_block(const Call *call, GError **error)
{
    const Hadoop__AbandonRequest *request = call->request;
    g_autoptr(Writer) writer =
        writers_find(request->file_id, request->client, call->visitor->user->uid, error);
    return call_nothing(call, writer);
}

static const void *sync_file(const Call *call, GError **error)
{
    const Hadoop__SyncRequest *request = call->request;
    g_autoptr(Writer) writer =
        writers_find(request->file_id, request->client, call->visitor->user->uid, error);
    return call_nothing(call, writer && writer_flush(writer, false, error));
}

static const void *complete(const Call *call, GError **error)
{
    const Hadoop__CompleteRequest *request = call->request;
    g_autoptr(Writer) writer =
        writers_find(request->file_id, request->client, call->visitor->user->uid, error);
    return writer && writer_close(writer, request->last, error) ? call_verdict(call, true) : NULL;
}

static const void *renew_lease(const Call *call, GError **error G_GNUC_UNUSED)
{
    writers_renew(((const Hadoop__RenewRequest *)call->request)->client, call->visitor->user->uid);
    return call_nothing(call, true);
}

static const void *recover_lease(const Call *call, GError **error)
{
    const char *path = bytes_text(((const Hadoop__PathRequest *)call->request)->path);
    g_auto(Item) item = {0};
    if (!edit_find_existing(call->visitor, path, TREE_FOLLOW, &item, error) ||
        !tree_check(call->visitor, &item.attr, S_IWOTH, path, error))
        return NULL;
    writers_evict(item.attr.ino);
    return call_verdict(call, true);
}

static const void *truncate_file(const Call *call, GError **error)
{
    const Hadoop__NumberRequest *request = call->request;
    return upload_truncate(call->visitor, bytes_text(request->path), request->number, error)
               ? call_verdict(call, true)
               : NULL;
}

static const void *make_directories(const Call *call, GError **error)
{
    const Hadoop__ModeRequest *request = call->request;
    return edit_make_directory(call->visitor, bytes_text(request->path), request->mode->bits,
                               request->make_parents, error)
               ? call_verdict(call, true)
               : NULL;
}

static const void *remove_path(const Call *call, GError **error)
{
    const Hadoop__NumberRequest *request = call->request;
    bool done = false;
    return edit_remove(call->visitor, bytes_text(request->path), request->number, &done, error)
               ? call_verdict(call, done)
               : NULL;
}

static const void *move_path(const Call *call, GError **error)
{
    const Hadoop__RenameRequest *request = call->request;
    bool done = false;
    return edit_move(call->visitor, bytes_text(request->from), bytes_text(request->to), &done, error)
               ? call_verdict(call, done)
               : NULL;
}

static const void *rename_path(const Call *call, GError **error)
{
    const Hadoop__RenameRequest *request = call->request;
    return call_nothing(call, edit_rename(call->visitor, bytes_text(request->from), bytes_text(request->to),
                                          request->overwrite, error));
}

static const void *set_mode(const Call *call, GError **error)
{
    const Hadoop__ModeRequest *request = call->request;
    return call_nothing(call,
                        edit_set_mode(call->visitor, bytes_text(request->path), request->mode->bits, error));
}

static const void *set_owner(const Call *call, GError **error)
{
    const Hadoop__TextRequest *request = call->request;
    return call_nothing(call, edit_set_owner(call->visitor, bytes_text(request->path), request->text,
                                             request->second_text, error));
}

static const void *set_times(const Call *call, GError **error)
{
    const Hadoop__TimesRequest *request = call->request;
    return call_nothing(call, edit_set_times(call->visitor, bytes_text(request->path), request->mtime_ms,
                                             request->atime_ms, error));
}

static const void *set_replication(const Call *call, GError **error)
{
    const Hadoop__NumberRequest *request = call->request;
    bool done = false;
    return storage_set_replication(call->visitor, bytes_text(request->path), request->number, &done, error)
               ? call_verdict(call, done)
               : NULL;
}

static const void *set_policy(const Call *call, GError **error)
{
    const Hadoop__TextRequest *request = call->request;
    return call_nothing(call,
                        storage_set_policy(call->visitor, bytes_text(request->path), request->text, error));
}

static const void *unset_policy(const Call *call, GError **error)
{
    const Hadoop__PathRequest *request = call->request;
    return call_nothing(call, storage_set_policy(call->visitor, bytes_text(request->path), NULL, error));
}

const CallKind writing_calls[] = {
    CALL_KIND("create", create_request, create),
    CALL_KIND("append", append_request, append),
    CALL_KIND("addBlock", add_block_request, add_block),
    CALL_KIND("abandonBlock", abandon_request, abandon_block),
    CALL_KIND("fsync", sync_request, sync_file),
    CALL_KIND("complete", complete_request, complete),
    CALL_KIND("renewLease", renew_request, renew_lease),
    CALL_KIND("recoverLease", path_request, recover_lease),
    CALL_KIND("truncate", number_request, truncate_file),
    CALL_KIND("mkdirs", mode_request, make_directories),
    CALL_KIND("delete", number_request, remove_path),
    CALL_KIND("rename", rename_request, move_path),
    CALL_KIND("rename2", rename_request, rename_path),
    CALL_KIND("setPermission", mode_request, set_mode),
    CALL_KIND("setOwner", text_request, set_owner),
    CALL_KIND("setTimes", times_request, set_times),
    CALL_KIND("setReplication", number_request, set_replication),
    CALL_KIND("setStoragePolicy", text_request, set_policy),
    CALL_KIND("unsetStoragePolicy", path_request, unset_policy),
    {0},
};
