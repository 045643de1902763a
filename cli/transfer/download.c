#include "cli/transfer/download.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "cli/output.h"
#include "client/file/files.h"
#include "client/namespace/xattrs.h"

#include <curl/curl.h>
#include <fcntl.h>
#include <inttypes.h>

#define MARK_NAME "user.atlasfs.download"
#define CHECKPOINT_US (5 * SECOND_US)
/* Longer than the lock of a command that was killed lasts. */
#define LOCK_WAIT_US (30 * SECOND_US)
#define FIRST_RETRY_US (100 * MILLISECOND_US)

enum {
    MAX_FRUITLESS_ATTEMPTS = 6,
    MAX_REDIRECTS = 10,
    STALL_SECONDS = 30,
    HTTP_OK = 200,
    HTTP_PARTIAL = 206,
    HTTP_TIMEOUT = 408,
    HTTP_BAD_RANGE = 416,
    HTTP_TOO_MANY = 429,
    HTTP_SERVER_ERRORS = 500,
    NAME_HASH_LENGTH = 16
};

typedef struct {
    Copy *copy;
    CURL *curl;
    File *file;
    uint64_t ino;
    char *source;    /* a hash of the URL, which may hold a password */
    char *validator; /* what the server calls this version; empty if nothing */
    uint64_t offset;
    bool answered; /* the present reply has been looked at */
    int64_t checkpoint_at_us;
    GError *error;
} Download;

G_DEFINE_AUTOPTR_CLEANUP_FUNC(CURL, curl_easy_cleanup)

bool download_is_url(const char *source)
{
    return g_ascii_strncasecmp(source, "http://", strlen("http://")) == 0 ||
           g_ascii_strncasecmp(source, "https://", strlen("https://")) == 0;
}

char *download_name(const char *url)
{
    g_autoptr(GUri) parsed = g_uri_parse(url, G_URI_FLAGS_PARSE_RELAXED | G_URI_FLAGS_ENCODED, NULL);
    const char *slash = parsed ? strrchr(g_uri_get_path(parsed), '/') : NULL;
    char *name = slash ? g_uri_unescape_string(slash + 1, "/") : NULL;
    if (name && !g_str_equal(name, ".") && !g_str_equal(name, ".."))
        return name;
    g_free(name);
    return g_strdup("");
}

/* With `text` NULL, removes it. */
static bool set_mark(const Download *download, const char *text, GError **error)
{
    Atlas__Xattr mark = ATLAS__XATTR__INIT;
    Atlas__SetXattrs set = ATLAS__SET_XATTRS__INIT;
    mark.name = bytes_of(MARK_NAME);
    mark.value = bytes_of(text ? text : "");
    mark.remove = !text;
    set.ino = download->ino;
    set.n_xattrs = 1;
    set.xattrs = (Atlas__Xattr *[]){&mark};
    return xattrs_set(download->copy->client, &set, error);
}

static bool checkpoint(Download *download, GError **error)
{
    g_autofree char *text =
        g_strdup_printf("1 %s %" PRIu64 " %s", download->source, download->offset, download->validator);
    download->checkpoint_at_us = clock_now_us() + CHECKPOINT_US;
    return file_sync(download->file, error) && set_mark(download, text, error);
}

static void read_mark(Download *download, uint64_t size)
{
    g_autoptr(GBytes) mark = xattrs_get(download->copy->client, download->ino, MARK_NAME, NULL);
    g_autofree char *text = mark && g_bytes_get_size(mark)
                                ? g_strndup(g_bytes_get_data(mark, NULL), g_bytes_get_size(mark))
                                : g_strdup("");
    g_auto(GStrv) words = g_strsplit(text, " ", 4);
    guint64 offset = 0;
    bool usable =
        g_strv_length(words) == 4 && g_str_equal(words[0], "1") && g_str_equal(words[1], download->source) &&
        g_ascii_string_to_unsigned(words[2], 10, 0, size, &offset, NULL) && !strpbrk(words[3], "\r\n");
    download->offset = usable ? offset : 0;
    download->validator = g_strdup(usable ? words[3] : "");
}

static const char *header_of(CURL *curl, const char *name)
{
    struct curl_header *header = NULL;
    return curl_easy_header(curl, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK ? header->value : "";
}

static char *validator_of(CURL *curl)
{
    g_autofree char *tag = g_strdup(header_of(curl, "ETag"));
    return *tag == '"' ? g_steal_pointer(&tag) : g_strdup(header_of(curl, "Last-Modified"));
}

static long status_of(CURL *curl)
{
    long status = 0;
    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

/* The mark changes before the bytes do, so that it never vouches for another version's. */
static bool start_over(Download *download, GError **error)
{
    download->offset = 0;
    return checkpoint(download, error) && file_truncate(download->file, 0, error);
}

static bool take_answer(Download *download, GError **error)
{
    g_autofree char *validator = validator_of(download->curl);
    g_autofree char *range = g_strdup_printf("bytes %" PRIu64 "-", download->offset);
    long status = status_of(download->curl);
    download->answered = true;
    if (status == HTTP_PARTIAL) {
        bool fits = download->offset && g_str_equal(validator, download->validator) &&
                    g_str_has_prefix(header_of(download->curl, "Content-Range"), range);
        if (!fits)
            return start_over(download, error) &&
                   fail(error, EAGAIN, "the server sent another part than was asked for");
    } else if (status == HTTP_OK) {
        g_free(download->validator);
        download->validator = g_steal_pointer(&validator);
        if (!start_over(download, error))
            return false;
    } else {
        return fail(error, EIO, "the server answered %ld", status);
    }
    curl_off_t length = 0;
    curl_easy_getinfo(download->curl, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    download->copy->total_bytes = length > 0 ? download->offset + (uint64_t)length : 0;
    download->copy->done_bytes = download->offset;
    return true;
}

static size_t take_bytes(char *data, size_t size, size_t count, void *context)
{
    Download *download = context;
    GError **error = &download->error;
    if ((!download->answered && !take_answer(download, error)) ||
        !file_write(download->file, data, size * count, &download->offset, false, error))
        return 0;
    download->offset += size * count;
    copy_count(download->copy, size * count);
    return clock_now_us() < download->checkpoint_at_us || checkpoint(download, error) ? size * count : 0;
}

static CURL *new_transfer(const char *url, Download *download)
{
    CURL *curl = curl_easy_init();
    bool secure = g_ascii_strncasecmp(url, "https", strlen("https")) == 0;
    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, secure ? "https" : "http,https");
    curl_easy_setopt(curl, CURLOPT_FOLLOWLOCATION, 1L);
    curl_easy_setopt(curl, CURLOPT_MAXREDIRS, (long)MAX_REDIRECTS);
    curl_easy_setopt(curl, CURLOPT_FAILONERROR, 1L);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "atlasfs/" ATLAS_VERSION);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, (long)STALL_SECONDS);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, (long)STALL_SECONDS);
    curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, (long)(512 * KIB));
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_bytes);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, download);
    if (g_getenv("SSL_CERT_FILE"))
        curl_easy_setopt(curl, CURLOPT_CAINFO, g_getenv("SSL_CERT_FILE"));
    return curl;
}

static bool may_pass(CURLcode outcome, long status)
{
    switch (outcome) {
    case CURLE_HTTP_RETURNED_ERROR:
        return status >= HTTP_SERVER_ERRORS || status == HTTP_TIMEOUT || status == HTTP_TOO_MANY;
    case CURLE_COULDNT_CONNECT:
    case CURLE_PARTIAL_FILE:
    case CURLE_OPERATION_TIMEDOUT:
    case CURLE_GOT_NOTHING:
    case CURLE_SEND_ERROR:
    case CURLE_RECV_ERROR:
    case CURLE_HTTP2:
    case CURLE_HTTP2_STREAM:
        return true;
    default:
        return false;
    }
}

/* Fails with EAGAIN if another attempt may get further. */
static bool attempt(Download *download, GError **error)
{
    bool resumes = download->offset && *download->validator;
    g_autofree char *range = g_strdup_printf("%" PRIu64 "-", download->offset);
    g_autofree char *condition = g_strconcat("If-Range: ", download->validator, NULL);
    struct curl_slist *headers = resumes ? curl_slist_append(NULL, condition) : NULL;
    char message[CURL_ERROR_SIZE] = "";
    curl_easy_setopt(download->curl, CURLOPT_RANGE, resumes ? range : NULL);
    curl_easy_setopt(download->curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(download->curl, CURLOPT_ERRORBUFFER, message);
    download->answered = false;
    CURLcode outcome = curl_easy_perform(download->curl);
    curl_easy_setopt(download->curl, CURLOPT_ERRORBUFFER, NULL);
    curl_slist_free_all(headers);
    long status = status_of(download->curl);
    if (download->error)
        return error_move(error, &download->error);
    if (status == HTTP_BAD_RANGE && resumes)
        return start_over(download, error) && fail(error, EAGAIN, "the server refused the range");
    if (outcome != CURLE_OK)
        return fail(error, may_pass(outcome, status) ? EAGAIN : EIO, "%s",
                    *message ? message : curl_easy_strerror(outcome));
    if (!download->answered && !take_answer(download, error))
        return false;
    /* A server may send less of a range than was asked for. */
    const char *total =
        status == HTTP_PARTIAL ? strrchr(header_of(download->curl, "Content-Range"), '/') : NULL;
    return !total || g_ascii_strtoull(total + 1, NULL, 10) <= download->offset ||
           fail(error, EAGAIN, "the server sent only a part");
}

static bool fetch(Download *download, GError **error)
{
    uint64_t furthest = download->offset;
    for (int fruitless = 0;; g_usleep((gulong)FIRST_RETRY_US << fruitless)) {
        g_autoptr(GError) cause = NULL;
        if (attempt(download, &cause))
            return true;
        fruitless = download->offset > furthest && *download->validator ? 0 : fruitless + 1;
        furthest = MAX(furthest, download->offset);
        if (!error_is(cause, EAGAIN) || fruitless == MAX_FRUITLESS_ATTEMPTS)
            return error_move(error, &cause);
    }
}

static bool is_patient(void *deadline_us)
{
    return clock_now_us() < *(int64_t *)deadline_us;
}

static bool open_partial(Download *download, const NewInode *inode, GError **error)
{
    Client *client = download->copy->client;
    Answer found = {0};
    if (!names_look_up(client, inode->dir, inode->name, &found, error))
        return false;
    download->file = found.attr.ino ? file_open(client, found.attr.ino, O_RDWR, error)
                                    : file_create(client, inode, 0, &found, error);
    download->ino = found.attr.ino;
    Atlas__Lock lock =
        MESSAGE(lock, .type = ATLAS__LOCK__TYPE__WRITE, .flock = true, .owner = 1, .end = INT64_MAX);
    if (!download->file)
        return false;
    if (!file_lock(download->file, lock, is_patient, &(int64_t){clock_now_us() + LOCK_WAIT_US}, NULL))
        return fail(error, EBUSY, "another command is fetching it");
    read_mark(download, found.attr.size);
    return true;
}

static bool fetch_and_name(Download *download, const CopyItem *item, const char *hidden, GError **error)
{
    Client *client = download->copy->client;
    if (fetch(download, error))
        return file_truncate(download->file, download->offset, error) && file_sync(download->file, error) &&
               set_mark(download, NULL, error) &&
               names_rename(client, item->dir, hidden, item->dir, item->name, 0, &(Attr){0}, error);
    bool resumable = download->offset && *download->validator;
    if (resumable && checkpoint(download, NULL))
        output_note("%s are kept as %s: the same command goes on from there",
                    output_bytes((double)download->offset), hidden);
    if (!resumable)
        names_unlink(client, item->dir, hidden, false, NULL);
    return false;
}

bool download_file(CopyItem *item, GError **error)
{
    g_autofree char *source = g_compute_checksum_for_string(G_CHECKSUM_SHA256, item->local, -1);
    g_autofree char *hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, item->name, -1);
    g_autofree char *hidden = g_strdup_printf(".download-%.*s", NAME_HASH_LENGTH, hash);
    Download download = {
        .copy = item->copy, .source = source, .checkpoint_at_us = clock_now_us() + CHECKPOINT_US};
    g_autoptr(CURL) curl = download.curl = new_transfer(item->local, &download);
    NewInode inode = copy_inode(item, hidden);
    bool done = open_partial(&download, &inode, error) && fetch_and_name(&download, item, hidden, error);
    g_clear_pointer(&download.file, file_close);
    g_free(download.validator);
    item->attr.ino = download.ino;
    item->attr.size = download.offset;
    return done;
}
