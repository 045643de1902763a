/* Algorithm 1 of iStore, which placement/shares.h is measured against. Pure: no I/O, no clock. */
#pragma once

#include "placement/shares.h"

/* Takes the `beta` sites that would finish all of `bytes` soonest, and shares in proportion to their speed.
 * What one has no room for goes to the others, and it is swapped for the next in line while that does better.
 * Returns false if it finds no sites with the room. */
bool baseline_divide(const Offer *offers, size_t count, double bytes, size_t beta, Division *division);
