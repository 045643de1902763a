/* The packer is the worker that keeps small files in packs where the layout asks for that, and out of them
 * elsewhere. Thread-safe.
 *
 * It looks at a directory that has changed once that has been quiet for some seconds. After a start or a
 * change of layout it looks at every directory that could matter. Only one caller packs at a time. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"

Packer *packer_new(Manager *manager);
void packer_start(Packer *packer);

/* These do the work now, and tell `tasks` of what fails. */

/* Packs what is closed in the directory or below it, and compacts. */
void packer_sync(Packer *packer, Tasks *tasks, uint64_t dir);

/* For a pack with no good replica. With `accept`, damaged files are taken as they are. */
void packer_salvage(Packer *packer, Tasks *tasks, uint64_t pack, bool accept);

/* Takes sets of the numbers of packs and of their files, and leaves those files in packs with no others. */
void packer_split(Packer *packer, Tasks *tasks, GHashTable *packs, GHashTable *chosen, const char *cell);

/* While any migration is under way, packs are neither merged nor made unasked. */
void packer_count_migration(Packer *packer, int change);

/* A number that differs once any file has been given another pack or taken out of one. */
uint64_t packer_progress(Packer *packer);
