#include "base/clock.h"

#include <glib.h>

int64_t clock_now_us(void)
{
    return g_get_monotonic_time();
}

static int64_t read_clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return timespec_to_ns(now);
}

int64_t clock_boot_us(void)
{
    return read_clock_ns(CLOCK_BOOTTIME) / 1000;
}

int64_t clock_wall_ns(void)
{
    return read_clock_ns(CLOCK_REALTIME);
}

int64_t timespec_to_ns(struct timespec time)
{
    const int64_t limit = INT64_MAX / SECOND_NS - 1;
    return CLAMP(time.tv_sec, -limit, limit) * SECOND_NS + time.tv_nsec;
}

struct timespec timespec_from_ns(int64_t ns)
{
    struct timespec time = {.tv_sec = ns / SECOND_NS, .tv_nsec = ns % SECOND_NS};
    if (time.tv_nsec < 0) {
        time.tv_sec--;
        time.tv_nsec += SECOND_NS;
    }
    return time;
}

Stamp clock_stamp(int64_t ns)
{
    Stamp stamp;
    struct tm parts;
    time_t seconds = timespec_from_ns(ns).tv_sec;
    strftime(stamp.text, sizeof(stamp.text), "%Y%m%dT%H%M%SZ", gmtime_r(&seconds, &parts));
    return stamp;
}
