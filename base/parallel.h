/* Work on other threads, for calls that mostly wait. There are as many threads as there is work. */
#pragma once

#include <stddef.h>

void parallel_start(void (*run)(void *item), void *item);

/* Runs `run` on each of `count` items of `size` bytes, at most `width` at once, and waits for all. */
void parallel_each(void (*run)(void *item), void *items, size_t count, size_t size, size_t width);

/* How many processors this process may use. */
size_t parallel_processors(void);
