/* Having the files under a layout cut into chunks or bricks, on the site where each lies. Thread-safe.
 *
 * There is no queue to keep right: after any change, a sweep compares the trees that have a layout with
 * what is organised. Writing a file marks its row of `organized` as outdated at once (mdm/catalog/objects.h),
 * so one that is not describes the file's present bytes. */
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
    double rate; /* bytes a second to deal its chunks at; 0 for no limit */
    uint64_t dir;
} OrganizeTask;

Organizer *organizer_new(Manager *manager);
void organizer_start(Organizer *organizer);

/* Asks for a sweep. Does not wait. */
void organizer_notice_change(Organizer *organizer);

/* Whether the file is one that should have chunks or bricks. */
bool organizer_wants(const Visit *file);

OrganizeTask organizer_task(Store *store, const Visit *file, Arena *arena);
Organization organizer_look_up(Store *store, const OrganizeTask *task, Arena *arena);

/* Organises the file and deals its chunks out, unless that is done. Fails with ETXTBSY if it is being
 * written, and with its fault if it is a table that cannot be read. */
bool organizer_run(Organizer *organizer, const OrganizeTask *task, GError **error);
