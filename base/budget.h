/* The memory budget of the process, which all of its caches share. Thread-safe, and takes no lock.
 *
 * Each cache charges what it holds to an account, which has a limit of its own. While the accounts together
 * would exceed the budget, a cache has less room than that, but never less than a third of its limit. Unsent
 * data is charged too, so that caches make way for it, and is bound by its own limit alone.
 *
 * The budget never evicts anything. A cache that has no room evicts its own entries, under its own lock. A
 * cache that limits the number of its entries charges a typical size for each. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    uint64_t limit;
    bool unsent;   /* it holds the only copy of its bytes, so the budget never narrows its limit */
    uint64_t used; /* atomic */
} Account;

/* There is no limit until this is called. */
void budget_set_limit(uint64_t bytes);

/* Whether the account could take so many more bytes. With 0, whether it is within its bounds now. */
bool budget_has_room(const Account *account, uint64_t bytes);

/* Charges the bytes if there is room for them. Callers that race may together take a little too much. */
bool budget_reserve(Account *account, uint64_t bytes);

/* Charges them, with room or without. */
void budget_charge(Account *account, uint64_t bytes);
void budget_release(Account *account, uint64_t bytes);
