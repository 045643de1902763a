#include "placement/balance.h"

#include <glib.h>
#include <math.h>

#define TOLERANCE 0.02

void balance_weigh(Load *loads, size_t count)
{
    double used = 0;
    double space = 0;
    for (size_t i = 0; i < count; i++) {
        used += loads[i].used_bytes;
        space += loads[i].used_bytes + loads[i].free_bytes;
    }
    for (size_t i = 0; i < count; i++) {
        loads[i].target_bytes = used * (loads[i].used_bytes + loads[i].free_bytes) / fmax(space, 1);
        loads[i].excess_bytes = loads[i].used_bytes - loads[i].target_bytes;
    }
}

ptrdiff_t balance_move(Load *loads, const bool *eligible, size_t count, size_t from, double bytes)
{
    g_assert(from < count);
    Load *source = &loads[from];
    if (bytes <= 0 || source->excess_bytes <= fmax(source->target_bytes * TOLERANCE, bytes / 2))
        return -1;
    ptrdiff_t best = -1;
    for (size_t i = 0; i < count; i++)
        if (eligible[i] && loads[i].free_bytes > bytes &&
            (best < 0 || loads[i].excess_bytes < loads[best].excess_bytes))
            best = (ptrdiff_t)i;
    /* The sum of the squares of the excesses must fall, so that nothing is ever moved back. */
    if (best < 0 || loads[best].excess_bytes >= 0 ||
        source->excess_bytes - loads[best].excess_bytes <= bytes * (1 + TOLERANCE))
        return -1;
    source->excess_bytes -= bytes;
    loads[best].excess_bytes += bytes;
    loads[best].free_bytes -= bytes;
    return best;
}
