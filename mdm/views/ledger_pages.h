/* Writing out what sites need of one snapshot of the catalog. For mdm/views/ledgers.c. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/ledger.h"

/* Files, directories and replicas of chunks together. */
#define LEDGER_MAX_ITEMS 2000000

/* An item always lies on the same page, so that a change to it changes only that. */
typedef struct {
    GPtrArray *common; /* of GBytes */
    GHashTable *own;   /* site -> the same */
} LedgerPages;

/* Also sets the ledger's holdings, newest object and problem. There are no pages if no directory has a
 * layout. */
bool ledger_pages_write(Manager *manager, Atlas__Ledger *ledger, LedgerPages *pages, GError **error);

void ledger_pages_clear(LedgerPages *pages);
