/* The bytes of a file or a view, open for reading. One is for one thread. */
#pragma once

#include "client/file/files.h"
#include "gateway/tree.h"

typedef struct {
    Attr attr; /* as it was when it was opened */
    File *file;
    ViewResult *view;
    uint8_t *bytes; /* all of a small file */
} Download;

/* Fails for what the visitor may not read, and with EISDIR for a directory. */
bool download_check(const Visitor *visitor, const Item *item, GError **error);

/* Checks that too. Takes the item's view. */
Download *download_open(const Visitor *visitor, Item *item, GError **error);

/* A small file in a pack, if its name and bytes are in memory and the visitor may read it, or NULL. Neither
 * this nor any use of it waits. */
Download *download_peek(const Visitor *visitor, const char *path);

/* Takes over the reference. */
Download *download_of_view(ViewResult *view);

void download_free(Download *download);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Download, download_free)

/* Reads just `size` bytes. Fails with ESTALE if the file no longer has them. */
bool download_read(Download *download, void *buffer, size_t size, uint64_t offset, GError **error);

/* A new descriptor that has this range at the same offset, or -1 if it is not on this machine in one piece.
 */
int download_descriptor(Download *download, uint64_t offset, size_t size);
