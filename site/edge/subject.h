/* What a view covers, by the ledger: the files, as the manager would list them for this caller. */
#pragma once

#include "proto/manager.pb-c.h"
#include "site/edge/ledger.h"

typedef struct {
    uint64_t scope;
    Atlas__ViewPlan *plan;             /* with no units yet */
    const Atlas__LedgerEntry **files;  /* one for each of the plan's */
    const Atlas__LedgerEntry **shapes; /* the plan's shapes are places in this */
} Subject;

/* Files are read from sites in `avoid` (uint32_t) only if they have no other replica. Fails as the manager
 * does. */
bool subject_find(const Ledger *ledger, const Atlas__AskRequest *request, const GArray *avoid,
                  Subject *subject, Arena *arena, GError **error);
