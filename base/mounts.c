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
    g_free(mount->root);
    g_free(mount);
}

/* Every mount of this machine, in order. One of another filesystem has no source. */
static GPtrArray *read_table(void)
{
    GPtrArray *mounts = g_ptr_array_new_with_free_func((GDestroyNotify)mount_free);
    g_autofree char *table = NULL;
    g_auto(GStrv) lines =
        g_strsplit(g_file_get_contents("/proc/self/mountinfo", &table, NULL, NULL) ? table : "", "\n", -1);
    for (char **line = lines; *line; line++) {
        g_auto(GStrv) fields = g_strsplit(*line, " ", -1);
        const char *tail = strstr(*line, " - ");
        if (!tail || g_strv_length(fields) <= FIELD_OPTIONS)
            continue;
        g_auto(GStrv) type_and_source = g_strsplit(tail + strlen(" - "), " ", 3);
        bool ours = g_strcmp0(type_and_source[0], "fuse.atlasfs") == 0 && type_and_source[1];
        Mount mount = {g_strcompress(fields[FIELD_POINT]), ours ? g_strcompress(type_and_source[1]) : NULL,
                       g_strdup(fields[FIELD_DEVICE]), g_strcompress(fields[FIELD_ROOT])};
        g_ptr_array_add(mounts, g_memdup2(&mount, sizeof(mount)));
    }
    return mounts;
}

Mount *mounts_find(const char *path, char **inside)
{
    g_autoptr(GPtrArray) mounts = read_table();
    const Mount *found = NULL;
    unsigned index = 0;
    for (unsigned i = 0; i < mounts->len; i++) {
        const Mount *mount = mounts->pdata[i];
        if (text_path_is_within(path, mount->point) &&
            (!found || strlen(mount->point) >= strlen(found->point))) {
            found = mount;
            index = i;
        }
    }
    if (!found || !found->source)
        return NULL;
    if (inside)
        *inside = g_build_filename(found->root, path + strlen(found->point), NULL);
    return g_ptr_array_steal_index(mounts, index);
}

GPtrArray *mounts_list(void)
{
    GPtrArray *mounts = read_table();
    for (unsigned i = 0; i < mounts->len;) {
        const Mount *mount = mounts->pdata[i];
        bool wanted = mount->source && g_str_equal(mount->root, "/");
        for (unsigned earlier = 0; earlier < i; earlier++)
            wanted &= !g_str_equal(((Mount *)mounts->pdata[earlier])->device, mount->device);
        if (wanted)
            i++;
        else
            g_ptr_array_remove_index(mounts, i);
    }
    return mounts;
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
