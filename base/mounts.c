#include "base/mounts.h"

#include "base/text.h"

#include <stdlib.h>
#include <string.h>

/* Of a line of mountinfo. */
enum {
    FIELD_DEVICE = 2,
    FIELD_ROOT,
    FIELD_POINT,
    FIELD_OPTIONS
};

void mount_free(Mount *mount)
{
    g_free(mount->point);
    g_free(mount->source);
    g_free(mount->device);
    g_free(mount);
}

Mount *mounts_find(const char *path, char **inside)
{
    g_autofree char *table = NULL;
    if (!g_file_get_contents("/proc/self/mountinfo", &table, NULL, NULL))
        return NULL;
    g_auto(GStrv) lines = g_strsplit(table, "\n", -1);
    g_autoptr(Mount) found = NULL;
    g_autofree char *root = NULL;
    size_t longest = 0;
    for (char **line = lines; *line; line++) {
        g_auto(GStrv) fields = g_strsplit(*line, " ", -1);
        const char *tail = strstr(*line, " - ");
        g_autofree char *point =
            tail && g_strv_length(fields) > FIELD_OPTIONS ? g_strcompress(fields[FIELD_POINT]) : NULL;
        if (!point || !text_path_is_within(path, point) || strlen(point) < longest)
            continue;
        longest = strlen(point);
        g_clear_pointer(&found, mount_free);
        g_auto(GStrv) type_and_source = g_strsplit(tail + strlen(" - "), " ", 3);
        if (g_strcmp0(type_and_source[0], "fuse.atlasfs") != 0 || !type_and_source[1])
            continue;
        found = g_new(Mount, 1);
        *found = (Mount){g_steal_pointer(&point), g_strcompress(type_and_source[1]),
                         g_strdup(fields[FIELD_DEVICE])};
        g_free(root);
        root = g_strcompress(fields[FIELD_ROOT]);
    }
    if (found && inside)
        *inside = g_build_filename(root, path + longest, NULL);
    return g_steal_pointer(&found);
}

char *mounts_resolve(const char *path, bool follow_last)
{
    g_autofree char *known = g_strdup(path);
    g_autoptr(GString) rest = g_string_new(NULL);
    for (bool follow = follow_last;; follow = true) {
        for (size_t end = strlen(known); end > 1 && known[end - 1] == '/'; end--)
            known[end - 1] = '\0';
        g_autofree char *real = follow ? realpath(known, NULL) : NULL;
        g_autofree char *parent = g_path_get_dirname(known);
        if (real || g_str_equal(parent, known)) {
            g_autofree char *joined = g_build_filename(real ? real : known, rest->str, NULL);
            return g_canonicalize_filename(joined, NULL);
        }
        g_autofree char *name = g_path_get_basename(known);
        g_string_prepend_c(g_string_prepend(rest, name), '/');
        g_free(known);
        known = g_steal_pointer(&parent);
    }
}
