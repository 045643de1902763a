/* The part of `put` that writes small files straight into packs, where their directories' layout has packs.
 */
#pragma once

#include "cli/transfer/copy.h"

typedef struct Packing Packing;

Packing *packing_new(Copy *copy);
void packing_free(Packing *packing);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Packing, packing_free)

/* Tells it of the root, whose parent is 0, and then of each directory below that files may go into. */
bool packing_add_directory(Packing *packing, uint64_t parent, const char *name, const Attr *attr,
                           GError **error);

/* Stores those of the copy's files that can be packed, and marks them as done. */
void packing_run(Packing *packing);
