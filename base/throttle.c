#include "base/throttle.h"

#include "base/clock.h"

#include <glib.h>
#include <stdbool.h>

#define CREDIT_US (50 * MILLISECOND_US)

void throttle_pass(Throttle *throttle, uint64_t bytes)
{
    if (!throttle || throttle->rate <= 0)
        return;
    int64_t now_us = clock_now_us();
    int64_t cost_us = (int64_t)((double)bytes * SECOND_US / MAX(throttle->rate, 1));
    int64_t before_us = __atomic_load_n(&throttle->due_us, __ATOMIC_RELAXED);
    int64_t due_us = 0;
    do
        due_us = MAX(before_us, now_us - CREDIT_US) + cost_us;
    while (!__atomic_compare_exchange_n(&throttle->due_us, &before_us, due_us, true, __ATOMIC_RELAXED,
                                        __ATOMIC_RELAXED));
    if (due_us > now_us)
        g_usleep((gulong)(due_us - now_us));
}
