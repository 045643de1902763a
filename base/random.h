/* Identifiers that must not collide across processes and machines. */
#pragma once

#include <stdint.h>

/* A random number from 1 to INT64_MAX, from the kernel. */
uint64_t random_id(void);
