/* Time. Names carry their unit: _us on the monotonic clock, _ns since 1970. */
#pragma once

#include <stdint.h>
#include <time.h>

#define MILLISECOND_US ((int64_t)1000)
#define SECOND_US ((int64_t)1000000)
#define MILLISECOND_NS ((int64_t)1000000)
#define SECOND_NS ((int64_t)1000000000)
#define DAY_NS (86400 * SECOND_NS)

/* The monotonic clock, as g_cond_wait_until() takes it. */
int64_t clock_now_us(void);

/* A monotonic clock that also runs while the machine is suspended: the one to judge a lease by. */
int64_t clock_boot_us(void);

int64_t clock_wall_ns(void);

/* Times outside the years 1678 to 2261 become the nearest inside. */
int64_t timespec_to_ns(struct timespec time);
struct timespec timespec_from_ns(int64_t ns);

/* A time as 20260102T030405Z, which sorts as it should in a file's name. */
typedef struct {
    char text[20];
} Stamp;

Stamp clock_stamp(int64_t ns);
