/* Organising a file is having it cut into chunks or bricks, on the site where it lies. Thread-safe.
 *
 * Writing a file marks its row of `organized` as outdated in the same transaction (mdm/catalog/objects.h), so
 * a row that is not outdated describes the file's present bytes. mdm/organize/watcher.h finds the files. */
#pragma once

#include "mdm/catalog/chunks.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/walk.h"
#include "mdm/core/manager.h"

/* A file to organise. */
typedef struct {
    uint64_t ino;
    const char *name;
    Atlas__Hints *hints;
    double rate; /* bytes a second to distribute its chunks at; 0 for no limit */
    uint64_t dir;
} OrganizeTask;

/* Whether the file is one that should have chunks or bricks. */
bool organizer_wants(const Visit *file);

OrganizeTask organizer_task(Store *store, const Visit *file, Arena *arena);
Organization organizer_look_up(Store *store, const OrganizeTask *task, Arena *arena);

/* Organises the file and distributes its chunks, unless that is done. Fails with ETXTBSY if it is being
 * written, and with its fault if it is a table that cannot be read. */
bool organizer_run(Manager *manager, const OrganizeTask *task, GError **error);
