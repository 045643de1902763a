/* The small text formats: key files whose [atlasfs] group names their kind and format version. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define KEYFILE_GROUP "atlasfs"

GKeyFile *keyfile_new(const char *kind, int format);

/* Reads a key file of this kind. Fails with ENOTSUP if it is newer than `format`. */
GKeyFile *keyfile_load(const char *path, const char *kind, int format, GError **error);

/* Writes it atomically and durably, readable by its owner alone. */
bool keyfile_save(GKeyFile *file, const char *path, GError **error);

/* Sets `*value` to a key that must be there. The caller frees it. */
bool keyfile_require(GKeyFile *file, const char *group, const char *key, char **value, GError **error);
