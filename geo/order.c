/* A stable bucket sort. The items are distributed into about as many buckets as there are items, evenly
 * over the range of their keys. A bucket that is still large is distributed again, and one pass of
 * insertion sort finishes the rest. */
#include "geo/order.h"

#include <glib.h>
#include <stdbool.h>
#include <string.h>

#define INSERTION_MAX 24
#define MAX_BUCKET_BITS 11

static void insert_each(Keyed *items, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        Keyed item = items[i];
        size_t at = i;
        for (; at > 0 && items[at - 1].key > item.key; at--)
            items[at] = items[at - 1];
        items[at] = item;
    }
}

static unsigned bit_count(uint64_t value)
{
    return 64 - (unsigned)__builtin_clzll(value);
}

static void distribute(Keyed *items, Keyed *spare, size_t count)
{
    uint64_t min = items->key, max = min;
    bool sorted = true;
    for (size_t i = 1; i < count; i++) {
        sorted &= items[i].key >= max;
        min = MIN(min, items[i].key);
        max = MAX(max, items[i].key);
    }
    if (sorted)
        return;
    unsigned range_bits = bit_count(max - min), bits = MIN(bit_count(count), MAX_BUCKET_BITS);
    unsigned shift = range_bits > bits ? range_bits - bits : 0;
    size_t buckets = ((max - min) >> shift) + 1;
    uint32_t ends[(1 << MAX_BUCKET_BITS) + 1];
    memset(ends, 0, (buckets + 1) * sizeof *ends);
    for (size_t i = 0; i < count; i++)
        ends[((items[i].key - min) >> shift) + 1]++;
    for (size_t i = 1; i < buckets; i++)
        ends[i] += ends[i - 1];
    for (size_t i = 0; i < count; i++)
        spare[ends[(items[i].key - min) >> shift]++] = items[i];
    memcpy(items, spare, count * sizeof *items);
    for (size_t i = 0, start = 0; shift && i < buckets; start = ends[i++]) {
        if (ends[i] - start > INSERTION_MAX)
            distribute(items + start, spare, ends[i] - start);
    }
}

void order_by_key(Keyed *items, Keyed *spare, size_t count)
{
    g_assert(count <= UINT32_MAX);
    if (count > INSERTION_MAX)
        distribute(items, spare, count);
    insert_each(items, count);
}
