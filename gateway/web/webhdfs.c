#include "gateway/web/webhdfs.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/text.h"
#include "gateway/crcs.h"
#include "gateway/edits.h"
#include "gateway/storage.h"
#include "gateway/web/bodies.h"

#include <inttypes.h>

enum {
    BATCH_ENTRIES = 1000,
    MAX_LISTED_ENTRIES = 100000,
    FILE_MODE = 0644,
    DIRECTORY_MODE = 0755
};

typedef struct {
    const char *name, *method; /* any method but GET changes something */
    /* If it succeeds and sets neither an answer nor an upload, the answer is an empty one. */
    bool (*run)(Exchange *exchange, GError **error);
    bool redirects;
} WebOperation;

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
               exchange, json_pack("{so}", "FileStatus", status_of(exchange, &item.attr, "", &storage)));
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
    return listing && exchange_answer_json(exchange, json_incref(listing));
}

static bool list_batch(Exchange *exchange, GError **error)
{
    bool more = false;
    json_t *listing =
        list(exchange, exchange_parameter(exchange, "startAfter", ""), BATCH_ENTRIES, &more, error);
    return listing &&
           exchange_answer_json(exchange, json_pack("{s{so si}}", "DirectoryListing", "partialListing",
                                                    listing, "remainingEntries", (int)more));
}

static bool get_summary(Exchange *exchange, GError **error)
{
    TreeSummary found;
    return tree_summarize(&exchange->visitor, exchange->path, &found, error) &&
           exchange_answer_json(exchange,
                                json_pack("{s{sI sI sI sI sI sI}}", "ContentSummary", "length",
                                          (json_int_t)found.bytes, "fileCount", (json_int_t)found.files,
                                          "directoryCount", (json_int_t)found.directories, "quota",
                                          (json_int_t)found.file_quota, "spaceConsumed",
                                          (json_int_t)found.stored_bytes, "spaceQuota",
                                          (json_int_t)found.byte_quota));
}

static bool get_home(Exchange *exchange, GError **error G_GNUC_UNUSED)
{
    g_autofree char *path = g_strconcat("/user/", exchange->visitor.user->name, NULL);
    return exchange_answer_json(exchange, json_pack("{so}", "Path", json_text(path)));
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
    return exchange_answer_json(exchange, json_pack("{s{ss ss si}}", "FileChecksum", "algorithm", algorithm,
                                                    "bytes", bytes, "length", (int)strlen(bytes) / 2));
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

static bool answer_verdict(Exchange *exchange, bool yes)
{
    return exchange_answer_json(exchange, json_pack("{sb}", "boolean", yes));
}

static bool read_mode(Exchange *exchange, int64_t *mode, GError **error)
{
    return exchange_number(exchange, "permission", 8, 0, EDIT_MODE_BITS, mode, error);
}

static bool create(Exchange *exchange, GError **error)
{
    int64_t mode = FILE_MODE;
    bool overwrite = false;
    bool parents = true;
    if (!read_mode(exchange, &mode, error) || !exchange_flag(exchange, "overwrite", &overwrite, error) ||
        !exchange_flag(exchange, "createparent", &parents, error))
        return false;
    const char *length = exchange_header(exchange, MHD_HTTP_HEADER_CONTENT_LENGTH);
    unsigned flags =
        UPLOAD_UNSEEN | (overwrite ? UPLOAD_OVERWRITE : 0U) | (parents ? UPLOAD_MAKE_PARENTS : 0U);
    exchange->creates = true;
    exchange->upload = upload_create(&exchange->visitor, exchange->path, (uint32_t)mode, flags,
                                     length ? g_ascii_strtoull(length, NULL, 10) : 0, error);
    return exchange->upload;
}

static bool append(Exchange *exchange, GError **error)
{
    exchange->upload = upload_resume(&exchange->visitor, exchange->path, error);
    return exchange->upload;
}

bool webhdfs_finish(Exchange *exchange, GError **error)
{
    return upload_finish(exchange->upload, error) &&
           exchange_answer_nothing(exchange, exchange->creates ? MHD_HTTP_CREATED : MHD_HTTP_OK);
}

static bool truncate_file(Exchange *exchange, GError **error)
{
    int64_t size = 0;
    if (!exchange_parameter(exchange, "newlength", NULL))
        return fail(error, EINVAL, "the parameter 'newlength' is missing");
    return exchange_number(exchange, "newlength", 10, 0, INT64_MAX, &size, error) &&
           upload_truncate(&exchange->visitor, exchange->path, (uint64_t)size, error) &&
           answer_verdict(exchange, true);
}

static bool make_directories(Exchange *exchange, GError **error)
{
    int64_t mode = DIRECTORY_MODE;
    return read_mode(exchange, &mode, error) &&
           edit_make_directory(&exchange->visitor, exchange->path, (uint32_t)mode, true, error) &&
           answer_verdict(exchange, true);
}

static bool rename_path(Exchange *exchange, GError **error)
{
    const char *to = exchange_parameter(exchange, "destination", "");
    const char *options = exchange_parameter(exchange, "renameoptions", "");
    bool done = false;
    if (*to != '/')
        return fail(error, EINVAL, "destination=%s: expected a path that starts with '/'", to);
    if (*options)
        return edit_rename(&exchange->visitor, exchange->path, to, strcasestr(options, "OVERWRITE"), error);
    return edit_move(&exchange->visitor, exchange->path, to, &done, error) && answer_verdict(exchange, done);
}

static bool remove_path(Exchange *exchange, GError **error)
{
    bool recursive = false;
    bool done = false;
    return exchange_flag(exchange, "recursive", &recursive, error) &&
           edit_remove(&exchange->visitor, exchange->path, recursive, &done, error) &&
           answer_verdict(exchange, done);
}

static bool set_mode(Exchange *exchange, GError **error)
{
    int64_t mode = DIRECTORY_MODE;
    return read_mode(exchange, &mode, error) &&
           edit_set_mode(&exchange->visitor, exchange->path, (uint32_t)mode, error);
}

static bool set_owner(Exchange *exchange, GError **error)
{
    return edit_set_owner(&exchange->visitor, exchange->path, exchange_parameter(exchange, "owner", ""),
                          exchange_parameter(exchange, "group", ""), error);
}

static bool set_times(Exchange *exchange, GError **error)
{
    int64_t mtime_ms = -1;
    int64_t atime_ms = -1;
    return exchange_number(exchange, "modificationtime", 10, -1, INT64_MAX, &mtime_ms, error) &&
           exchange_number(exchange, "accesstime", 10, -1, INT64_MAX, &atime_ms, error) &&
           edit_set_times(&exchange->visitor, exchange->path, mtime_ms, atime_ms, error);
}

static bool set_replication(Exchange *exchange, GError **error)
{
    int64_t count = 1;
    bool done = false;
    return exchange_number(exchange, "replication", 10, 1, INT16_MAX, &count, error) &&
           storage_set_replication(&exchange->visitor, exchange->path, (uint64_t)count, &done, error) &&
           answer_verdict(exchange, done);
}

static bool set_policy(Exchange *exchange, GError **error)
{
    return storage_set_policy(&exchange->visitor, exchange->path,
                              exchange_parameter(exchange, "storagepolicy", ""), error);
}

static bool unset_policy(Exchange *exchange, GError **error)
{
    return storage_set_policy(&exchange->visitor, exchange->path, NULL, error);
}

static const WebOperation operations[] = {
    {"OPEN", "GET", open_file, .redirects = true},
    {"GETFILECHECKSUM", "GET", get_checksum, .redirects = true},
    {"GETFILESTATUS", "GET", .run = get_status},
    {"LISTSTATUS", "GET", .run = list_all},
    {"LISTSTATUS_BATCH", "GET", .run = list_batch},
    {"GETCONTENTSUMMARY", "GET", .run = get_summary},
    {"GETHOMEDIRECTORY", "GET", .run = get_home},
    {"CREATE", "PUT", create, .redirects = true},
    {"APPEND", "POST", append, .redirects = true},
    {"TRUNCATE", "POST", .run = truncate_file},
    {"MKDIRS", "PUT", .run = make_directories},
    {"RENAME", "PUT", .run = rename_path},
    {"DELETE", "DELETE", .run = remove_path},
    {"SETPERMISSION", "PUT", .run = set_mode},
    {"SETOWNER", "PUT", .run = set_owner},
    {"SETTIMES", "PUT", .run = set_times},
    {"SETREPLICATION", "PUT", .run = set_replication},
    {"SETSTORAGEPOLICY", "PUT", .run = set_policy},
    {"UNSETSTORAGEPOLICY", "POST", .run = unset_policy},
};

static const WebOperation *find_operation(const char *name, const char *method)
{
    for (size_t i = 0; i < G_N_ELEMENTS(operations); i++)
        if (g_ascii_strcasecmp(operations[i].name, name) == 0 && g_str_equal(operations[i].method, method))
            return &operations[i];
    return NULL;
}

/* Parameters are still as they were sent, but that each '+' has become a space. */
static enum MHD_Result copy_parameter(void *query, enum MHD_ValueKind kind G_GNUC_UNUSED, const char *name,
                                      const char *value)
{
    if (!value || g_ascii_strcasecmp(name, "data") == 0 || g_ascii_strcasecmp(name, "noredirect") == 0)
        return MHD_YES;
    g_string_append_uri_escaped(query, name, "%", FALSE);
    g_string_append_c(query, '=');
    g_string_append_uri_escaped(query, value, "%", FALSE);
    g_string_append_c(query, '&');
    return MHD_YES;
}

static bool redirect(Exchange *exchange, GError **error)
{
    bool quietly = false;
    if (!exchange_flag(exchange, "noredirect", &quietly, error))
        return false;
    g_autofree char *path = g_strconcat(WEBHDFS_PREFIX, exchange->path, NULL);
    g_autofree char *url = exchange_url(exchange, path);
    g_autoptr(GString) location = g_string_append_c(g_string_new(url), '?');
    MHD_get_connection_values(exchange->connection, MHD_GET_ARGUMENT_KIND, copy_parameter, location);
    g_string_append(location, "data=true");
    if (quietly)
        return exchange_answer_json(exchange, json_pack("{ss}", "Location", location->str));
    exchange_answer_nothing(exchange, MHD_HTTP_TEMPORARY_REDIRECT);
    exchange_add_header(exchange, MHD_HTTP_HEADER_LOCATION, location->str);
    return true;
}

bool webhdfs_begin(Exchange *exchange, GError **error)
{
    const char *name = exchange_parameter(exchange, "op", "");
    const WebOperation *operation = find_operation(name, exchange->method);
    bool has_data = false;
    if (!operation)
        return fail(error, EINVAL, "atlas-gateway has no WebHDFS operation %s op=%s", exchange->method, name);
    if ((!exchange_only_reads(exchange) && !tree_check_writer(&exchange->visitor, error)) ||
        !exchange_flag(exchange, "data", &has_data, error))
        return false;
    if (operation->redirects && !has_data)
        return redirect(exchange, error);
    return operation->run(exchange, error) &&
           (exchange->response || exchange->upload || exchange_answer_nothing(exchange, MHD_HTTP_OK));
}
