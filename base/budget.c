#include "base/budget.h"

#include <glib.h>

/* An account's limit divided by this is what it can always have. */
#define GUARANTEED_DIVISOR 3

static uint64_t total_limit = UINT64_MAX, total_used; /* atomic */

void budget_set_limit(uint64_t bytes)
{
    __atomic_store_n(&total_limit, bytes, __ATOMIC_RELAXED);
}

bool budget_has_room(const Account *account, uint64_t bytes)
{
    uint64_t wanted = __atomic_load_n(&account->used, __ATOMIC_RELAXED) + bytes;
    if (wanted > account->limit)
        return false;
    return account->unsent || wanted <= account->limit / GUARANTEED_DIVISOR ||
           __atomic_load_n(&total_used, __ATOMIC_RELAXED) + bytes <=
               __atomic_load_n(&total_limit, __ATOMIC_RELAXED);
}

bool budget_reserve(Account *account, uint64_t bytes)
{
    bool fits = budget_has_room(account, bytes);
    if (fits)
        budget_charge(account, bytes);
    return fits;
}

void budget_charge(Account *account, uint64_t bytes)
{
    __atomic_fetch_add(&account->used, bytes, __ATOMIC_RELAXED);
    __atomic_fetch_add(&total_used, bytes, __ATOMIC_RELAXED);
}

void budget_release(Account *account, uint64_t bytes)
{
    uint64_t before = __atomic_fetch_sub(&account->used, bytes, __ATOMIC_RELAXED);
    g_assert(before >= bytes);
    __atomic_fetch_sub(&total_used, bytes, __ATOMIC_RELAXED);
}
