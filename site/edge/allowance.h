/* When a metered site may spend bytes on keeping its ledger current. This file has no clock, no lock and no
 * I/O.
 *
 * The site earns a few bytes a second. While it has not overspent, it fetches the ledger just after its own
 * chunks have changed, and otherwise once an hour. A view that is asked of it has the ledger fetched whatever
 * that costs. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Start with zeros. */
typedef struct {
    int64_t repaid_us;  /* when all that it has spent will have been earned */
    int64_t routine_us; /* when the next fetch for no special reason is due */
    int64_t changed_until_us, demanded_until_us;
} Allowance;

/* The site's chunks have changed. Returns whether it can afford a heartbeat to learn of the new ledger, and
 * if so counts that as spent. */
bool allowance_note_change(Allowance *allowance, int64_t now_us);

/* A view has been asked for. */
void allowance_note_demand(Allowance *allowance, int64_t now_us);

bool allowance_permits_fetch(const Allowance *allowance, int64_t now_us);
void allowance_note_fetch(Allowance *allowance, size_t bytes, int64_t now_us);
