/* The names of one adopted tree, one at a time, for mdm/service/adopt.c. */
#pragma once

#include "mdm/catalog/adoptions.h"
#include "mdm/namespace/change.h"
#include "proto/site.pb-c.h"

typedef enum {
    OUTCOME_ADDED,
    OUTCOME_CHANGED,
    OUTCOME_REMOVED,
    OUTCOME_UNCHANGED,
    OUTCOME_COUNT
} Outcome;

/* The work of one transaction. */
typedef struct {
    const Adoption *adoption;
    Change *change;
    uint64_t outcomes[OUTCOME_COUNT];
    GPtrArray *notes, *failures;
    uint64_t next_id; /* the caller takes two numbers for each entry */
    /* The directory of the last name. Its ino is 0 if it is not in the namespace. */
    const char *parent_path;
    Attr parent;
    Attr site_parent; /* the mode and group that it has on the site */
} Intake;

/* Adds a name that the site has listed, or brings it up to date. */
void intake_take(Intake *intake, const Atlas__ScanEntry *entry);

/* Deals with one that the site no longer has. What was below it must have been dealt with. */
void intake_forget(Intake *intake, ProtobufCBinaryData path);
