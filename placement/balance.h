/* Evening out use: each site is to hold the same share of the space that the federation has there. Pure
 * functions: no I/O, no clock. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef struct {
    double used_bytes; /* by the federation's objects */
    double free_bytes;
    double excess_bytes; /* negative for a site that has too little */
    double target_bytes;
} Load;

/* Fills in each site's target and excess. */
void balance_weigh(Load *loads, size_t count);

/* The site among those that are `eligible` to which moving `bytes` from `from` evens things out most, or -1
 * if that site is near enough to its target or no move helps. The loads are changed as if it had been moved.
 */
ptrdiff_t balance_move(Load *loads, const bool *eligible, size_t count, size_t from, double bytes);
