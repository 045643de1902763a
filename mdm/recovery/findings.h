/* What a recovery has found, for the admin. */
#pragma once

#include "base/arena.h"

#include <stdint.h>

#define FINDING_UNNAMED_NOTE " is newer than the backup, and its name is unknown or taken"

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
