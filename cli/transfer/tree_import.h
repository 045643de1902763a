/* Making a local tree or an archive again in the federation: its directories and links at once, and its files
 * as a list to copy. A file is written with no name and synced, and only then takes its name: a reader sees
 * the old file or the whole new one, and a failure leaves nothing. */
#pragma once

#include "cli/transfer/copy.h"
#include "cli/transfer/pack_upload.h"

#define STANDARD_INPUT "-"

typedef struct {
    Copy copy;
    PackUpload *upload;
    GHashTable *linked; /* what a file with several names is known by -> 1 + its index among the files */
    GArray *aliases;
} TreeImport;

void tree_import_init(TreeImport *put, Invocation *invocation);
void tree_import_clear(TreeImport *put);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(TreeImport, tree_import_clear)

/* These take an item with its local and remote paths and its name, and make the directories above it. */
bool tree_import_add_source(TreeImport *put, CopyItem *item, const struct stat *info, GError **error);
/* The archive must last until the files have been copied. */
bool tree_import_add_archive(TreeImport *put, CopyItem *item, const Archive *archive, GError **error);

/* Once the files have been copied, gives them their further names and the directories their times. */
void tree_import_finish(TreeImport *put);
