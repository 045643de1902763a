#include "base/keyfile.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>

#define MAX_KEYFILE_BYTES MIB

GKeyFile *keyfile_new(const char *kind, int format)
{
    GKeyFile *file = g_key_file_new();
    g_key_file_set_string(file, KEYFILE_GROUP, "kind", kind);
    g_key_file_set_integer(file, KEYFILE_GROUP, "format", format);
    return file;
}

/* Editors add byte-order marks, UTF-16 and trailing spaces; none of them means anything here. */
static char *clean_text(const char *data, size_t size)
{
    bool utf16 = g_str_has_prefix(data, "\xff\xfe") || g_str_has_prefix(data, "\xfe\xff");
    g_autofree char *text =
        utf16 ? g_convert(data, (gssize)size, "UTF-8", "UTF-16", NULL, NULL, NULL) : g_strdup(data);
    if (!text)
        return g_strdup("");
    g_auto(GStrv) lines = g_strsplit_set(text + (g_str_has_prefix(text, "\xef\xbb\xbf") ? 3 : 0), "\r\n", -1);
    for (char **line = lines; *line; line++)
        g_strchomp(*line);
    return g_strjoinv("\n", lines);
}

static bool load(GKeyFile *file, const char *path, const char *kind, int format, GError **error)
{
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return fail_errno(error, "open %s", path);
    g_autofree char *data = g_malloc0(MAX_KEYFILE_BYTES + 1);
    ssize_t size = io_read_at(fd, data, MAX_KEYFILE_BYTES, 0, error);
    if (size < 0)
        return fail_prefix(error, "%s", path);
    g_autofree char *text = clean_text(data, (size_t)size);
    bool parsed = (size_t)size < MAX_KEYFILE_BYTES &&
                  g_key_file_load_from_data(file, text, (gsize)-1, G_KEY_FILE_NONE, NULL);
    g_autofree char *found_kind = parsed ? g_key_file_get_string(file, KEYFILE_GROUP, "kind", NULL) : NULL;
    int found_format = parsed ? g_key_file_get_integer(file, KEYFILE_GROUP, "format", NULL) : 0;
    if (g_strcmp0(found_kind, kind) != 0 || found_format < 1)
        return fail(error, EINVAL, "%s is not an atlasfs %s file", path, kind);
    if (found_format > format)
        return fail(error, ENOTSUP, "%s has format %d, newer than this release reads (%d): upgrade atlasfs",
                    path, found_format, format);
    return true;
}

GKeyFile *keyfile_load(const char *path, const char *kind, int format, GError **error)
{
    g_autoptr(GKeyFile) file = g_key_file_new();
    return load(file, path, kind, format, error) ? g_steal_pointer(&file) : NULL;
}

bool keyfile_save(GKeyFile *file, const char *path, GError **error)
{
    g_autofree char *text = g_key_file_to_data(file, NULL, NULL);
    g_autofree char *old = NULL;
    g_autoptr(GError) cause = NULL;
    /* A full disk is no obstacle to saving what is there already. */
    return io_replace_file(path, text, 0600, &cause) ||
           (error_is(cause, ENOSPC) && g_file_get_contents(path, &old, NULL, NULL) &&
            g_str_equal(old, text)) ||
           error_move(error, &cause);
}

bool keyfile_require(GKeyFile *file, const char *group, const char *key, char **value, GError **error)
{
    *value = g_key_file_get_string(file, group, key, NULL);
    return (*value && **value) || fail(error, EINVAL, "[%s] lacks '%s'", group, key);
}
