#include "gateway/web/webhdfs.h"

#include "base/error.h"
#include "gateway/edits.h"
#include "gateway/storage.h"

enum {
    FILE_MODE = 0644,
    DIRECTORY_MODE = 0755
};

static bool answer_verdict(Exchange *exchange, bool yes)
{
    return exchange_answer_json(exchange, MHD_HTTP_OK, json_pack("{sb}", "boolean", yes));
}

static bool read_mode(Exchange *exchange, int64_t *mode, GError **error)
{
    return exchange_number(exchange, "permission", 8, 0, EDIT_MODE_BITS, mode, error);
}

static bool require(Exchange *exchange, const char *name, GError **error)
{
    return exchange_parameter(exchange, name, NULL) ||
           fail(error, EINVAL, "the parameter '%s' is missing", name);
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
    return require(exchange, "newlength", error) &&
           exchange_number(exchange, "newlength", 10, 0, INT64_MAX, &size, error) &&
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
        return edit_rename(&exchange->visitor, exchange->path, to, strcasestr(options, "OVERWRITE"), error) &&
               exchange_answer_nothing(exchange, MHD_HTTP_OK);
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
           edit_set_mode(&exchange->visitor, exchange->path, (uint32_t)mode, error) &&
           exchange_answer_nothing(exchange, MHD_HTTP_OK);
}

static bool set_owner(Exchange *exchange, GError **error)
{
    return edit_set_owner(&exchange->visitor, exchange->path, exchange_parameter(exchange, "owner", ""),
                          exchange_parameter(exchange, "group", ""), error) &&
           exchange_answer_nothing(exchange, MHD_HTTP_OK);
}

static bool set_times(Exchange *exchange, GError **error)
{
    int64_t mtime_ms = -1;
    int64_t atime_ms = -1;
    return exchange_number(exchange, "modificationtime", 10, -1, INT64_MAX, &mtime_ms, error) &&
           exchange_number(exchange, "accesstime", 10, -1, INT64_MAX, &atime_ms, error) &&
           edit_set_times(&exchange->visitor, exchange->path, mtime_ms, atime_ms, error) &&
           exchange_answer_nothing(exchange, MHD_HTTP_OK);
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
                              exchange_parameter(exchange, "storagepolicy", ""), error) &&
           exchange_answer_nothing(exchange, MHD_HTTP_OK);
}

static bool unset_policy(Exchange *exchange, GError **error)
{
    return storage_set_policy(&exchange->visitor, exchange->path, NULL, error) &&
           exchange_answer_nothing(exchange, MHD_HTTP_OK);
}

static const WebOperation writings[] = {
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
    {0},
};

static const WebOperation *operation_in(const WebOperation *table, const char *name, const char *method)
{
    while (table->name && (g_ascii_strcasecmp(table->name, name) != 0 || !g_str_equal(table->method, method)))
        table++;
    return table->name ? table : NULL;
}

/* Parameters are still as they were sent, but that each '+' has become a space. */
static enum MHD_Result copy_parameter(void *query, enum MHD_ValueKind kind, const char *name,
                                      const char *value)
{
    (void)kind;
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
        return exchange_answer_json(exchange, MHD_HTTP_OK, json_pack("{ss}", "Location", location->str));
    exchange_answer_nothing(exchange, MHD_HTTP_TEMPORARY_REDIRECT);
    exchange_add_header(exchange, MHD_HTTP_HEADER_LOCATION, location->str);
    return true;
}

bool webhdfs_begin(Exchange *exchange, GError **error)
{
    const char *name = exchange_parameter(exchange, "op", "");
    const WebOperation *writing = operation_in(writings, name, exchange->method);
    const WebOperation *operation =
        writing ? writing : operation_in(webhdfs_readings, name, exchange->method);
    bool has_data = false;
    if (!operation)
        return fail(error, EINVAL, "atlas-gateway has no WebHDFS operation %s op=%s", exchange->method, name);
    if ((writing && !tree_check_writer(&exchange->visitor, error)) ||
        !exchange_flag(exchange, "data", &has_data, error))
        return false;
    return operation->redirects && !has_data ? redirect(exchange, error) : operation->run(exchange, error);
}
