/* Finding the bytes that matter to CSV, 64 at a time, with the best instructions that the processor has. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define MARKS_BYTES 64

/* Bit N tells of byte N. */
typedef struct {
    uint64_t delimiters, quotes, feeds, returns, high;
} Marks;

/* Reads MARKS_BYTES at `text`. */
typedef void (*Marker)(const char *text, char delimiter, Marks *marks);

/* Those that this processor can run, the fastest first and the portable one last, and then NULL. */
const Marker *marks_choices(void);
