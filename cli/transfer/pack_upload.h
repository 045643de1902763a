/* The part of `put` that writes small files straight into packs, where their directories' layout has packs.
 */
#pragma once

#include "cli/transfer/copy.h"

typedef struct PackUpload PackUpload;

PackUpload *pack_upload_new(Copy *copy);
void pack_upload_free(PackUpload *upload);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(PackUpload, pack_upload_free)

/* Tells it of the root, whose parent is 0, and then of each directory below that files may go into. */
bool pack_upload_add_directory(PackUpload *upload, uint64_t parent, const char *name, const Attr *attr,
                               GError **error);

/* Stores those of the copy's files that can be packed, and marks them as done. */
void pack_upload_run(PackUpload *upload);
