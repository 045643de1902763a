/* Reconciling a restored catalog with the replicas that were found on the sites (mdm/catalog/found.h).
 *
 * A site keeps a label for each replica, which names its file and says which generation it had when it was
 * last sealed or copied. If the replica's size or time has changed since, it counts as one generation later.
 * The latest generation of an object becomes live, and the others become stale.
 *
 * Nothing is removed from a site, and nothing that has been written since the restore is overruled. */
#pragma once

#include "mdm/core/manager.h"

#define FINDING_UNNAMED_NOTE " is newer than the backup, and its name is unknown or taken"

/* What a recovery has found, for the admin. */
typedef enum {
    FINDING_UPDATED,  /* a file that was written after the backup */
    FINDING_NAMED,    /* a newer file, put under its last known name */
    FINDING_UNNAMED,  /* or under /lost+found */
    FINDING_VANISHED, /* a file that was removed after the backup */
    FINDING_COUNT
} FindingKind;

typedef struct {
    uint64_t counts[FINDING_COUNT];
    GPtrArray *notes;
} Findings;

/* Those of one transaction, which count once it is committed. Start it zeroed. */
typedef struct {
    uint64_t counts[FINDING_COUNT];
    const char **notes;
    size_t note_count;
} Tally;

/* `note`, unless it is NULL, is said after the path. */
void tally_add(Tally *tally, FindingKind kind, const char *path, const char *note, Arena *arena);

void findings_take(Findings *findings, const Tally *tally);

/* `sites` is an array of uint32_t. If no other is left to compare, files whose bytes are on none are removed.
 * It can be run again after a crash. */
bool reconcile_objects(Manager *manager, GArray *sites, bool last, Findings *findings, GError **error);

/* Two of its steps, which are in reconcile_packs.c. */

/* Takes in the packs, and gives them those of their files that the catalog has. */
bool reconcile_packs(Manager *manager, Findings *findings, GError **error);

/* Makes the rest of their files. */
bool reconcile_packed_files(Manager *manager, Findings *findings, GError **error);
