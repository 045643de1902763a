#include "gateway/web/pages.h"

#include "base/clock.h"
#include "base/error.h"
#include "gateway/web/bodies.h"
#include "gateway/web/headers.h"

#include <inttypes.h>
#include <xxhash.h>

enum {
    MIN_COMPRESSED_BYTES = 1024,
    USUAL_PAGE_ENTRIES = 1000,
    MAX_PAGE_ENTRIES = 10000
};

/* What is sent of a file, and in what form. */
typedef struct {
    Attr attr;
    uint64_t version; /* of a view */
    const MediaType *media;
    bool compressed;
    char tag[32];
    uint64_t start, length;
} Choice;

/* The tag stays through migration and packing, as these attributes do. */
static void make_tag(Choice *choice)
{
    const Attr *attr = &choice->attr;
    const uint64_t facts[] = {attr->ino, attr->size, (uint64_t)attr->mtime_ns, (uint64_t)attr->ctime_ns,
                              choice->version};
    uint64_t hash = XXH3_64bits(facts, sizeof(facts));
    char *end = choice->tag;
    *end++ = '"';
    for (unsigned shift = 0; shift < 64; shift += 4)
        *end++ = "0123456789abcdef"[hash >> shift & 0xf];
    g_stpcpy(end, choice->compressed ? "-gzip\"" : "\"");
}

/* A file may change twice in a second, and a view with no change of time at all, so only tags are compared.
 */
static unsigned choose(const Exchange *exchange, bool is_head, Choice *choice)
{
    const char *range = is_head ? NULL : exchange_header(exchange, MHD_HTTP_HEADER_RANGE);
    choice->compressed = !range && !is_head && choice->media->compresses &&
                         choice->attr.size >= MIN_COMPRESSED_BYTES &&
                         header_accepts_gzip(exchange_header(exchange, MHD_HTTP_HEADER_ACCEPT_ENCODING));
    make_tag(choice);
    const char *expected = exchange_header(exchange, MHD_HTTP_HEADER_IF_MATCH);
    if (expected && !header_has_tag(expected, choice->tag, false))
        return MHD_HTTP_PRECONDITION_FAILED;
    if (header_has_tag(exchange_header(exchange, MHD_HTTP_HEADER_IF_NONE_MATCH), choice->tag, true))
        return MHD_HTTP_NOT_MODIFIED;
    const char *resumed = range ? exchange_header(exchange, MHD_HTTP_HEADER_IF_RANGE) : NULL;
    RangeKind kind = header_range(resumed && !g_str_equal(resumed, choice->tag) ? NULL : range,
                                  choice->attr.size, &choice->start, &choice->length);
    return kind == RANGE_WHOLE  ? MHD_HTTP_OK
           : kind == RANGE_PART ? MHD_HTTP_PARTIAL_CONTENT
                                : MHD_HTTP_RANGE_NOT_SATISFIABLE;
}

/* Vector tiles are kept compressed, and maps expect to be told so. */
static bool is_gzipped_tile(const Exchange *exchange, const Choice *choice, Download *download)
{
    uint8_t magic[2];
    const char *extension = choice->media->extension;
    return extension && (g_str_equal(extension, "pbf") || g_str_equal(extension, "mvt")) &&
           header_accepts_gzip(exchange_header(exchange, MHD_HTTP_HEADER_ACCEPT_ENCODING)) &&
           download_read(download, magic, sizeof(magic), 0, NULL) && magic[0] == 0x1f && magic[1] == 0x8b;
}

static void describe(const Exchange *exchange, const Choice *choice, bool gzipped)
{
    exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_TYPE, choice->media->type);
    exchange_add_header(exchange, MHD_HTTP_HEADER_ETAG, choice->tag);
    exchange_add_header(exchange, MHD_HTTP_HEADER_LAST_MODIFIED, header_date(choice->attr.mtime_ns).text);
    exchange_add_header(exchange, MHD_HTTP_HEADER_ACCEPT_RANGES, "bytes");
    if (choice->media->compresses || gzipped)
        exchange_add_header(exchange, MHD_HTTP_HEADER_VARY, MHD_HTTP_HEADER_ACCEPT_ENCODING);
    if (gzipped)
        exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_ENCODING, "gzip");
    g_autofree char *range = exchange->status == MHD_HTTP_PARTIAL_CONTENT
                                 ? g_strdup_printf("bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, choice->start,
                                                   choice->start + choice->length - 1, choice->attr.size)
                             : exchange->status == MHD_HTTP_RANGE_NOT_SATISFIABLE
                                 ? g_strdup_printf("bytes */%" PRIu64, choice->attr.size)
                                 : NULL;
    if (range)
        exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_RANGE, range);
}

/* Takes over the download, which is NULL for HEAD. */
static bool answer_with(Exchange *exchange, Download *bytes, Choice *choice, GError **error)
{
    g_autoptr(Download) download = bytes;
    unsigned status = choose(exchange, !download, choice);
    bool gzipped = download && status == MHD_HTTP_OK &&
                   (choice->compressed || is_gzipped_tile(exchange, choice, download));
    if (status >= MHD_HTTP_BAD_REQUEST)
        exchange_answer_nothing(exchange, status);
    else if (!download || status == MHD_HTTP_NOT_MODIFIED)
        exchange_answer(exchange, status, body_unsent(choice->attr.size));
    else if (choice->compressed)
        exchange_answer(exchange, status, body_gzipped(exchange, g_steal_pointer(&download), error));
    else
        exchange_answer(
            exchange, status,
            body_of_range(exchange, g_steal_pointer(&download), choice->start, choice->length, error));
    if (!exchange->response)
        return fail_prefix(error, "%s", exchange->path);
    describe(exchange, choice, gzipped);
    return true;
}

/* A view of one file needs no extension. It is then of that file's type if it is a version, or rows of CSV.
 */
static const MediaType *media_of(const Item *item)
{
    const MediaType *media = header_media_type(item->path);
    const char *terms = item->view && !media->extension ? strchr(item->name, '+') : NULL;
    g_autofree char *file = terms ? g_strndup(item->name, (size_t)(terms - item->name)) : NULL;
    return file && (g_str_has_suffix(file, ".csv") || g_str_has_prefix(terms, "+version="))
               ? header_media_type(file)
               : media;
}

static bool answer_file(Exchange *exchange, Item *item, GError **error)
{
    Choice choice = {item->attr, item->view ? item->view->version : 0, .media = media_of(item)};
    if (g_str_equal(exchange->method, MHD_HTTP_METHOD_HEAD))
        return download_check(&exchange->visitor, item, error) && answer_with(exchange, NULL, &choice, error);
    Download *download = download_open(&exchange->visitor, item, error);
    if (download)
        choice.attr = download->attr;
    return download && answer_with(exchange, download, &choice, error);
}

bool pages_answer_at_once(Exchange *exchange)
{
    Download *download = g_str_equal(exchange->method, MHD_HTTP_METHOD_GET)
                             ? download_peek(&exchange->visitor, exchange->path)
                             : NULL;
    return download &&
           answer_with(exchange, download,
                       &(Choice){download->attr, .media = header_media_type(exchange->path)}, NULL);
}

static json_t *entry_of(const Item *item)
{
    const Attr *attr = &item->attr;
    g_autofree char *href = url_escape(item->path);
    g_autofree char *mode = g_strdup_printf("%o", attr->mode & ALLPERMS);
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(timespec_from_ns(attr->mtime_ns).tv_sec);
    g_autofree char *modified = g_date_time_format_iso8601(time);
    const char *type = S_ISDIR(attr->mode) ? "directory" : S_ISREG(attr->mode) ? "file" : "other";
    return json_pack("{so ss ss sI ss ss ss ss}", "name", json_text(item->name), "href", href, "type", type,
                     "size", (json_int_t)(S_ISREG(attr->mode) ? attr->size : 0), "modified", modified, "mode",
                     mode, "owner", user_name_of(attr->uid), "group", group_name_of(attr->gid));
}

static bool answer_listing(Exchange *exchange, const Item *dir, GError **error)
{
    int64_t limit = USUAL_PAGE_ENTRIES;
    g_autoptr(GArray) items = items_new();
    bool more = false;
    if (!exchange_number(exchange, "limit", 10, 1, MAX_PAGE_ENTRIES, &limit, error) ||
        !tree_list(&exchange->visitor, dir, exchange_parameter(exchange, "after", ""), (size_t)limit, items,
                   &more, error))
        return false;
    json_t *entries = json_array();
    for (unsigned i = 0; i < items->len; i++)
        json_array_append_new(entries, entry_of(&g_array_index(items, Item, i)));
    g_autofree char *path = url_escape(dir->path);
    g_autofree char *last = more ? url_escape(g_array_index(items, Item, items->len - 1).name) : NULL;
    g_autofree char *next = more ? g_strdup_printf("%s?after=%s&limit=%" PRId64, path, last, limit) : NULL;
    return exchange_answer_json(
        exchange, json_pack("{so so ss?}", "path", json_text(dir->path), "entries", entries, "next", next));
}

bool pages_answer(Exchange *exchange, GError **error)
{
    if (!exchange_only_reads(exchange))
        return fail(error, ENOSYS, "plain HTTP only reads: write through /webhdfs/v1");
    g_auto(Item) item = {0};
    g_autoptr(GError) cause = NULL;
    if (tree_open(&exchange->visitor, exchange->path, &item, &cause))
        return S_ISDIR(item.attr.mode) ? answer_listing(exchange, &item, error)
                                       : answer_file(exchange, &item, error);
    if (error_is(cause, ENOENT) && g_str_has_suffix(exchange->path, "/" TILEJSON_NAME))
        return tilejson_answer(exchange, error);
    return error_move(error, &cause);
}
