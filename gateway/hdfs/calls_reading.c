#include "gateway/hdfs/calls.h"

#include "base/clock.h"
#include "base/error.h"
#include "gateway/crcs.h"
#include "gateway/hdfs/blocks.h"
#include "gateway/hdfs/writers.h"

enum {
    MAX_PAGE_ENTRIES = 5000,
    MAX_PAGE_BLOCKS = 10000,
    PACKET_BYTES = 64 * 1024,
    BUFFER_BYTES = 4096
};

const void *call_verdict(const Call *call, bool yes)
{
    Hadoop__Verdict *verdict = HADOOP_NEW(call->arena, verdict);
    verdict->yes = yes;
    return verdict;
}

const void *call_nothing(const Call *call, bool ok)
{
    return ok ? HADOOP_NEW(call->arena, nothing) : NULL;
}

Hadoop__FileStatus *call_status(const Call *call, const Attr *attr, const Storage *storage)
{
    Hadoop__FileStatus *status = HADOOP_NEW(call->arena, file_status);
    bool is_directory = S_ISDIR(attr->mode);
    status->type = is_directory ? HADOOP__FILE_STATUS__TYPE__DIRECTORY : HADOOP__FILE_STATUS__TYPE__FILE;
    status->size = S_ISREG(attr->mode) ? attr->size : 0;
    status->mode = HADOOP_NEW(call->arena, mode);
    status->mode->bits = attr->mode & (ACCESSPERMS | S_ISVTX);
    status->owner = (char *)user_name_of(attr->uid);
    status->group = (char *)group_name_of(attr->gid);
    status->mtime_ms = (uint64_t)(attr->mtime_ns / MILLISECOND_NS);
    status->atime_ms = (uint64_t)(attr->atime_ns / MILLISECOND_NS);
    status->replication = is_directory ? 0 : storage->replication;
    status->block_size = is_directory ? 0 : call->gateway->block_bytes;
    status->file_id = attr->ino;
    status->storage_policy = storage->policy->id;
    return status;
}

static const char *path_of(const Call *call)
{
    return bytes_text(((const Hadoop__PathRequest *)call->request)->path);
}

/* For the calls whose reply is empty where there is no such path. */
static const void *absent(const Call *call, GError **cause, GError **error)
{
    return call_nothing(call, error_is(*cause, ENOENT) || error_move(error, cause));
}

static const void *get_file_info(const Call *call, GError **error)
{
    g_auto(Item) item = {0};
    g_autoptr(GError) cause = NULL;
    Storage storage;
    if (!tree_open(call->visitor, path_of(call), &item, &cause) ||
        !storage_of(call->visitor, &item, &storage, &cause))
        return absent(call, &cause, error);
    Hadoop__StatusReply *reply = HADOOP_NEW(call->arena, status_reply);
    reply->status = call_status(call, &item.attr, &storage);
    return reply;
}

static Hadoop__FileStatus *entry_status(const Call *call, const Item *item, const Storage *storage,
                                        GError **error)
{
    Hadoop__FileStatus *status = call_status(call, &item->attr, storage);
    if (((const Hadoop__ListRequest *)call->request)->with_blocks && !S_ISDIR(item->attr.mode) &&
        !(status->blocks = blocks_locate(call, item, 0, UINT64_MAX, error)))
        return NULL;
    return status;
}

static bool fill_page(const Call *call, const Item *dir, const Storage *storage,
                      Hadoop__ListReply__Page *page, GError **error)
{
    const Hadoop__ListRequest *request = call->request;
    g_autoptr(GArray) items = items_new();
    bool more = false;
    if (!tree_list(call->visitor, dir, bytes_text(request->after), MAX_PAGE_ENTRIES, items, &more, error))
        return false;
    for (size_t blocks = 0; page->n_entries < items->len && blocks < MAX_PAGE_BLOCKS;) {
        const Item *item = &g_array_index(items, Item, page->n_entries);
        Hadoop__FileStatus *status = entry_status(call, item, storage, error);
        if (!status)
            return false;
        status->name = bytes_of(arena_text(call->arena, item->name));
        blocks += status->blocks ? status->blocks->n_blocks : 0;
        MESSAGE_APPEND(call->arena, page, entries, status);
    }
    /* Clients ask only whether it is 0. */
    page->remaining = more || page->n_entries < items->len;
    return true;
}

static const void *get_listing(const Call *call, GError **error)
{
    const Hadoop__ListRequest *request = call->request;
    g_auto(Item) item = {0};
    g_autoptr(GError) cause = NULL;
    Storage storage;
    if (!tree_open(call->visitor, bytes_text(request->path), &item, &cause) ||
        !storage_of(call->visitor, &item, &storage, &cause))
        return absent(call, &cause, error);
    Hadoop__ListReply *reply = HADOOP_NEW(call->arena, list_reply);
    reply->page = HADOOP_NEW(call->arena, list_reply__page);
    if (S_ISDIR(item.attr.mode))
        return fill_page(call, &item, &storage, reply->page, &cause) ? reply : absent(call, &cause, error);
    Hadoop__FileStatus *status = entry_status(call, &item, &storage, error);
    MESSAGE_APPEND(call->arena, reply->page, entries, status);
    return status ? reply : NULL;
}

static const void *get_block_locations(const Call *call, GError **error)
{
    const Hadoop__RangeRequest *request = call->request;
    g_auto(Item) item = {0};
    Hadoop__BlocksReply *reply = HADOOP_NEW(call->arena, blocks_reply);
    if (tree_open(call->visitor, bytes_text(request->path), &item, error) &&
        download_check(call->visitor, &item, error))
        reply->blocks = blocks_locate(call, &item, request->offset, request->size, error);
    return reply->blocks ? reply : NULL;
}

static const void *get_content_summary(const Call *call, GError **error)
{
    TreeSummary found;
    if (!tree_summarize(call->visitor, path_of(call), &found, error))
        return NULL;
    Hadoop__SummaryReply *reply = HADOOP_NEW(call->arena, summary_reply);
    Hadoop__SummaryReply__Summary *summary = reply->summary = HADOOP_NEW(call->arena, summary_reply__summary);
    *summary = (Hadoop__SummaryReply__Summary){summary->base,     found.bytes,      found.files,
                                               found.directories, found.file_quota, found.stored_bytes,
                                               found.byte_quota};
    return reply;
}

static const void *get_space(const Call *call, GError **error G_GNUC_UNUSED)
{
    struct statvfs space;
    client_statfs(call->visitor->client, &space);
    Hadoop__SpaceReply *reply = HADOOP_NEW(call->arena, space_reply);
    reply->capacity = space.f_blocks * space.f_frsize;
    reply->used = (space.f_blocks - space.f_bfree) * space.f_frsize;
    reply->remaining = space.f_bavail * space.f_frsize;
    return reply;
}

static const void *get_defaults(const Call *call, GError **error G_GNUC_UNUSED)
{
    Hadoop__DefaultsReply *reply = HADOOP_NEW(call->arena, defaults_reply);
    Hadoop__DefaultsReply__Defaults *defaults = reply->defaults =
        HADOOP_NEW(call->arena, defaults_reply__defaults);
    defaults->block_size = call->gateway->block_bytes;
    defaults->bytes_per_checksum = CRC_CHUNK_BYTES;
    defaults->packet_bytes = PACKET_BYTES;
    defaults->replication = 1;
    defaults->buffer_bytes = BUFFER_BYTES;
    defaults->checksum_type = HADOOP__CHECKSUM_TYPE__CRC32C;
    return reply;
}

static void add_policy(const Call *call, Hadoop__PoliciesReply *reply, const StoragePolicy *policy)
{
    Hadoop__StoragePolicy *wire = HADOOP_NEW(call->arena, storage_policy);
    wire->id = policy->id;
    wire->name = (char *)policy->name;
    wire->media = HADOOP_NEW(call->arena, storage_policy__media);
    MESSAGE_APPEND(call->arena, wire->media, media, MEDIUM_DISK);
    MESSAGE_APPEND(call->arena, reply, policies, wire);
}

static const void *get_policies(const Call *call, GError **error G_GNUC_UNUSED)
{
    Hadoop__PoliciesReply *reply = HADOOP_NEW(call->arena, policies_reply);
    for (const StoragePolicy *policy = storage_policies; policy->id; policy++)
        add_policy(call, reply, policy);
    return reply;
}

static const void *get_policy(const Call *call, GError **error)
{
    g_auto(Item) item = {0};
    Storage storage;
    if (!tree_open(call->visitor, path_of(call), &item, error) ||
        !storage_of(call->visitor, &item, &storage, error))
        return NULL;
    Hadoop__PoliciesReply *reply = HADOOP_NEW(call->arena, policies_reply);
    add_policy(call, reply, storage.policy);
    return reply;
}

static const void *check_access(const Call *call, GError **error)
{
    const Hadoop__NumberRequest *request = call->request;
    g_auto(Item) item = {0};
    return call_nothing(
        call, tree_open(call->visitor, bytes_text(request->path), &item, error) &&
                  (!(request->number & S_IWOTH) || tree_check_writer(call->visitor, error)) &&
                  tree_check(call->visitor, &item.attr, request->number & S_IRWXO, item.path, error));
}

static const void *is_file_closed(const Call *call, GError **error)
{
    g_auto(Item) item = {0};
    return tree_open(call->visitor, path_of(call), &item, error)
               ? call_verdict(call, !writers_have(item.attr.ino))
               : NULL;
}

/* For what has no counterpart here, and whose empty reply says "none". */
static const void *get_none(const Call *call, GError **error G_GNUC_UNUSED)
{
    return call_nothing(call, true);
}

const CallKind reading_calls[] = {
    CALL_KIND("getFileInfo", path_request, get_file_info),
    CALL_KIND("getFileLinkInfo", path_request, get_file_info),
    CALL_KIND("getListing", list_request, get_listing),
    CALL_KIND("getBlockLocations", range_request, get_block_locations),
    CALL_KIND("getContentSummary", path_request, get_content_summary),
    CALL_KIND("getFsStats", nothing, get_space),
    CALL_KIND("getServerDefaults", nothing, get_defaults),
    CALL_KIND("getStoragePolicies", nothing, get_policies),
    CALL_KIND("getStoragePolicy", path_request, get_policy),
    CALL_KIND("checkAccess", number_request, check_access),
    CALL_KIND("isFileClosed", path_request, is_file_closed),
    CALL_KIND("getEZForPath", nothing, get_none),
    CALL_KIND("getErasureCodingPolicy", nothing, get_none),
    CALL_KIND("getDelegationToken", nothing, get_none),
    CALL_KIND("msync", nothing, get_none),
    {0},
};
