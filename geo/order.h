/* Sorting by 64-bit keys, in time close to linear. */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint64_t key;
    uint32_t index, size; /* the caller's */
} Keyed;

/* Equal keys keep their order. `spare` has room for `count`. */
void order_by_key(Keyed *items, Keyed *spare, size_t count);
