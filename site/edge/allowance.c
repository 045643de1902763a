#include "site/edge/allowance.h"

#include "base/clock.h"

#include <glib.h>

#define ROUTINE_US (3600 * SECOND_US)
/* How long a change or a demand counts: time for a heartbeat, and for the manager to write the ledger. */
#define WINDOW_US (6 * SECOND_US)

enum {
    BYTES_PER_SECOND = 4,
    /* How much may be spent before it has been earned. */
    CREDIT_BYTES = 256 * 1024,
    /* What a call costs in headers and acknowledgements. */
    CALL_BYTES = 1000
};

static int64_t time_to_earn_us(size_t bytes)
{
    return (int64_t)bytes * SECOND_US / BYTES_PER_SECOND;
}

static bool has_credit(const Allowance *allowance, int64_t now_us)
{
    return allowance->repaid_us - now_us < time_to_earn_us(CREDIT_BYTES);
}

static void spend(Allowance *allowance, size_t bytes, int64_t now_us)
{
    allowance->repaid_us = MAX(allowance->repaid_us, now_us) + time_to_earn_us(bytes);
}

bool allowance_note_change(Allowance *allowance, int64_t now_us)
{
    if (!has_credit(allowance, now_us))
        return false;
    /* Changes in quick succession share their heartbeats, so each pays for the time that it adds. */
    int64_t added_us = now_us + WINDOW_US - MAX(allowance->changed_until_us, now_us);
    spend(allowance, (size_t)(added_us * 2 * CALL_BYTES / WINDOW_US), now_us);
    allowance->changed_until_us = now_us + WINDOW_US;
    return true;
}

void allowance_note_demand(Allowance *allowance, int64_t now_us)
{
    allowance->demanded_until_us = now_us + WINDOW_US;
}

bool allowance_permits_fetch(const Allowance *allowance, int64_t now_us)
{
    return now_us < allowance->demanded_until_us ||
           (has_credit(allowance, now_us) &&
            (now_us < allowance->changed_until_us || now_us >= allowance->routine_us));
}

void allowance_note_fetch(Allowance *allowance, size_t bytes, int64_t now_us)
{
    spend(allowance, CALL_BYTES + bytes, now_us);
    allowance->routine_us = now_us + ROUTINE_US;
}
