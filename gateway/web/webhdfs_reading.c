#include "gateway/web/webhdfs.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/text.h"
#include "gateway/crcs.h"
#include "gateway/storage.h"
#include "gateway/web/bodies.h"

#include <inttypes.h>

enum {
    BATCH_ENTRIES = 1000,
    MAX_LISTED_ENTRIES = 100000
};

static json_t *status_of(const Exchange *exchange, const Attr *attr, const char *name, const Storage *storage)
{
    bool is_directory = S_ISDIR(attr->mode);
    g_autofree char *mode = g_strdup_printf("%o", attr->mode & (ACCESSPERMS | S_ISVTX));
    return json_pack("{so ss sI ss ss ss sI sI sI si sI si}", "pathSuffix", json_text(name), "type",
                     is_directory ? "DIRECTORY" : "FILE", "length",
                     (json_int_t)(S_ISREG(attr->mode) ? attr->size : 0), "owner", user_name_of(attr->uid),
                     "group", group_name_of(attr->gid), "permission", mode, "modificationTime",
                     (json_int_t)(attr->mtime_ns / MILLISECOND_NS), "accessTime",
                     (json_int_t)(attr->atime_ns / MILLISECOND_NS), "blockSize",
                     (json_int_t)(is_directory ? 0 : exchange->gateway->block_bytes), "replication",
                     is_directory ? 0 : (int)storage->replication, "fileId", (json_int_t)attr->ino,
                     "storagePolicy", (int)storage->policy->id);
}

static bool find(const Exchange *exchange, Item *item, Storage *storage, GError **error)
{
    return tree_open(&exchange->visitor, exchange->path, item, error) &&
           storage_of(&exchange->visitor, item, storage, error);
}

static bool get_status(Exchange *exchange, GError **error)
{
    g_auto(Item) item = {0};
    Storage storage;
    return find(exchange, &item, &storage, error) &&
           exchange_answer_json(
               exchange, MHD_HTTP_OK,
               json_pack("{so}", "FileStatus", status_of(exchange, &item.attr, "", &storage)));
}

static json_t *list(const Exchange *exchange, const char *after, size_t most, bool *more, GError **error)
{
    g_auto(Item) item = {0};
    g_autoptr(GArray) items = items_new();
    Storage storage;
    if (!find(exchange, &item, &storage, error) ||
        (S_ISDIR(item.attr.mode) && !tree_list(&exchange->visitor, &item, after, most, items, more, error)))
        return NULL;
    json_t *statuses = json_array();
    if (!S_ISDIR(item.attr.mode))
        json_array_append_new(statuses, status_of(exchange, &item.attr, "", &storage));
    for (unsigned i = 0; i < items->len; i++) {
        const Item *entry = &g_array_index(items, Item, i);
        json_array_append_new(statuses, status_of(exchange, &entry->attr, entry->name, &storage));
    }
    return json_pack("{s{so}}", "FileStatuses", "FileStatus", statuses);
}

static bool list_all(Exchange *exchange, GError **error)
{
    bool more = false;
    json_auto_t *listing = list(exchange, "", MAX_LISTED_ENTRIES, &more, error);
    if (listing && more)
        return fail(error, E2BIG, "%s has over %d entries: use LISTSTATUS_BATCH", exchange->path,
                    MAX_LISTED_ENTRIES);
    return listing && exchange_answer_json(exchange, MHD_HTTP_OK, json_incref(listing));
}

static bool list_batch(Exchange *exchange, GError **error)
{
    bool more = false;
    json_t *listing =
        list(exchange, exchange_parameter(exchange, "startAfter", ""), BATCH_ENTRIES, &more, error);
    return listing && exchange_answer_json(exchange, MHD_HTTP_OK,
                                           json_pack("{s{so si}}", "DirectoryListing", "partialListing",
                                                     listing, "remainingEntries", (int)more));
}

static bool get_summary(Exchange *exchange, GError **error)
{
    TreeSummary found;
    return tree_summarize(&exchange->visitor, exchange->path, &found, error) &&
           exchange_answer_json(exchange, MHD_HTTP_OK,
                                json_pack("{s{sI sI sI sI sI sI}}", "ContentSummary", "length",
                                          (json_int_t)found.bytes, "fileCount", (json_int_t)found.files,
                                          "directoryCount", (json_int_t)found.directories, "quota",
                                          (json_int_t)found.file_quota, "spaceConsumed",
                                          (json_int_t)found.stored_bytes, "spaceQuota",
                                          (json_int_t)found.byte_quota));
}

static bool get_home(Exchange *exchange, GError **error)
{
    (void)error;
    g_autofree char *path = g_strconcat("/user/", exchange->visitor.user->name, NULL);
    return exchange_answer_json(exchange, MHD_HTTP_OK, json_pack("{so}", "Path", json_text(path)));
}

static Download *open_path(const Exchange *exchange, GError **error)
{
    g_auto(Item) item = {0};
    return tree_open(&exchange->visitor, exchange->path, &item, error)
               ? download_open(&exchange->visitor, &item, error)
               : NULL;
}

static bool get_checksum(Exchange *exchange, GError **error)
{
    g_autoptr(Download) download = open_path(exchange, error);
    uint64_t block_bytes = exchange->gateway->block_bytes;
    uint8_t md5[MD5_BYTES];
    if (!download || !crcs_digest_file(download, block_bytes, md5, error))
        return false;
    uint64_t size = download->attr.size;
    unsigned chunk_bytes = size ? CRC_CHUNK_BYTES : 0;
    uint64_t chunks = size > block_bytes ? block_bytes / CRC_CHUNK_BYTES : 0;
    g_autofree char *digest = text_hex(md5, sizeof(md5));
    g_autofree char *algorithm =
        g_strdup_printf("MD5-of-%" PRIu64 "MD5-of-%uCRC32%s", chunks, chunk_bytes, size ? "C" : "");
    g_autofree char *bytes = g_strdup_printf("%08x%016" PRIx64 "%s", chunk_bytes, chunks, digest);
    return exchange_answer_json(exchange, MHD_HTTP_OK,
                                json_pack("{s{ss ss si}}", "FileChecksum", "algorithm", algorithm, "bytes",
                                          bytes, "length", (int)strlen(bytes) / 2));
}

static bool open_file(Exchange *exchange, GError **error)
{
    int64_t offset = 0;
    int64_t length = INT64_MAX;
    if (!exchange_number(exchange, "offset", 10, 0, INT64_MAX, &offset, error) ||
        !exchange_number(exchange, "length", 10, 0, INT64_MAX, &length, error))
        return false;
    g_autoptr(Download) download = open_path(exchange, error);
    if (!download)
        return false;
    uint64_t size = download->attr.size;
    if ((uint64_t)offset > size)
        return fail(error, EINVAL, "offset=%" PRId64 ": %s has %" PRIu64 " bytes", offset, exchange->path,
                    size);
    Response *response = body_of_range(exchange, g_steal_pointer(&download), (uint64_t)offset,
                                       MIN((uint64_t)length, size - (uint64_t)offset), error);
    if (!response)
        return fail_prefix(error, "%s", exchange->path);
    exchange_answer(exchange, MHD_HTTP_OK, response);
    exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_TYPE, "application/octet-stream");
    return true;
}

const WebOperation webhdfs_readings[] = {
    {"OPEN", "GET", open_file, .redirects = true},
    {"GETFILECHECKSUM", "GET", get_checksum, .redirects = true},
    {"GETFILESTATUS", "GET", .run = get_status},
    {"LISTSTATUS", "GET", .run = list_all},
    {"LISTSTATUS_BATCH", "GET", .run = list_batch},
    {"GETCONTENTSUMMARY", "GET", .run = get_summary},
    {"GETHOMEDIRECTORY", "GET", .run = get_home},
    {0},
};
