#include "fuse/sizes.h"

#include "base/clock.h"
#include "base/locks.h"

#include <glib.h>

/* The kernel has dealt with a reply after this long, and has sent every part of an append. */
#define IN_FLIGHT_US SECOND_US

enum {
    FOLLOWED = 16384
};

typedef struct {
    uint64_t ino;
    uint64_t least, most; /* the kernel's size lies between these */
    int64_t changed_us;
    unsigned opens, writes;
    /* Since the file last had no opens: whether it had several, and whether one of them emptied it. */
    bool shared, emptied;
    uint64_t most_emptied; /* the largest `most` that such an open replaced */
} Bounds;

static struct {
    GMutex lock;
    GCond written;
    Bounds files[FOLLOWED];
} sizes;

static Bounds *find(uint64_t ino)
{
    assert_locked(&sizes.lock);
    Bounds *bounds = &sizes.files[ino % FOLLOWED];
    return bounds->ino == ino ? bounds : NULL;
}

void sizes_tell(uint64_t ino, uint64_t size)
{
    int64_t now_us = clock_now_us();
    LOCK(&sizes);
    Bounds *bounds = &sizes.files[ino % FOLLOWED];
    if (!bounds->opens && (bounds->ino != ino || now_us - bounds->changed_us > IN_FLIGHT_US))
        *bounds = (Bounds){.ino = ino, .least = size, .most = size};
    if (bounds->ino != ino)
        return;
    bounds->least = MIN(bounds->least, size);
    bounds->most = MAX(bounds->most, size);
    bounds->changed_us = now_us;
}

void sizes_set(uint64_t ino, uint64_t size)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    if (bounds)
        bounds->least = bounds->most = size;
}

void sizes_empty(uint64_t ino, bool opened)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    if (!bounds)
        return;
    bounds->emptied = true;
    bounds->shared |= !opened;
    bounds->most_emptied = MAX(bounds->most_emptied, bounds->most);
    bounds->least = bounds->most = 0;
}

bool sizes_open(uint64_t ino)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    if (bounds)
        bounds->shared |= bounds->opens++ > 0;
    return bounds;
}

void sizes_flush(uint64_t ino)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    g_assert(bounds && bounds->opens);
    if (bounds->shared)
        return;
    bounds->emptied = false;
    bounds->most_emptied = 0;
}

void sizes_close(uint64_t ino)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    g_assert(bounds && bounds->opens);
    if (--bounds->opens)
        return;
    if (bounds->emptied && bounds->shared)
        bounds->least = 0;
    bounds->shared = bounds->emptied = false;
    bounds->most_emptied = 0;
}

bool sizes_may_end_at(uint64_t ino, uint64_t offset, uint64_t size, bool in_parts)
{
    int64_t started_us = clock_now_us();
    LOCK(&sizes);
    const Bounds *bounds = find(ino);
    g_assert(bounds && bounds->opens);
    while (in_parts && offset > MAX(bounds->most, size) && clock_now_us() < started_us + IN_FLIGHT_US) {
        bool writing = bounds->writes;
        g_cond_wait_until(&sizes.written, &sizes.lock, started_us + IN_FLIGHT_US);
        started_us = writing || bounds->writes ? clock_now_us() : started_us;
    }
    if (bounds->emptied && bounds->shared)
        return offset <= MAX(MAX(bounds->most, bounds->most_emptied), size);
    return offset >= bounds->least && offset <= MAX(bounds->most, size);
}

void sizes_begin_write(uint64_t ino)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    if (bounds)
        bounds->writes++;
}

void sizes_end_write(uint64_t ino, uint64_t end)
{
    LOCK(&sizes);
    Bounds *bounds = find(ino);
    if (!bounds)
        return;
    bounds->writes -= bounds->writes > 0;
    bounds->least = end ? MAX(bounds->least, end) : 0;
    bounds->most = MAX(bounds->most, end);
    bounds->changed_us = clock_now_us();
    g_cond_broadcast(&sizes.written);
}
