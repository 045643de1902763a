/* The atlasfs mounts of this machine, found without touching them: a dead or stuck one is found too. */
#pragma once

#include <glib.h>
#include <stdbool.h>

typedef struct {
    char *point;
    char *source; /* a federation's directory or a credentials file */
    char *device; /* MAJOR:MINOR */
    char *root;   /* the federation's path that it shows */
} Mount;

void mount_free(Mount *mount);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Mount, mount_free)

/* The atlasfs mount that holds `path`, which is absolute and has no symbolic links, or NULL. If `inside` is
 * not NULL, it gets the same place as a path of the federation, for the caller to free. */
Mount *mounts_find(const char *path, char **inside);

/* Every one that shows a federation from its root, once, as Mount. */
GPtrArray *mounts_list(void);

/* `path` made absolute, with symbolic links resolved as far as it exists. Its last name is left alone unless
 * `follow_last` is set. The caller frees the result. */
char *mounts_resolve(const char *path, bool follow_last);
