/* Holding a flow of bytes to a rate. Thread-safe. */
#pragma once

#include <stdint.h>

typedef struct {
    double rate;    /* bytes a second; 0 for no limit */
    int64_t due_us; /* atomic: when what has been counted so far is paid for */
} Throttle;

/* Counts the bytes, and sleeps while the flow is ahead of its rate. A pause earns only a moment's credit. */
void throttle_pass(Throttle *throttle, uint64_t bytes);
