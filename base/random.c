#include "base/random.h"

#include <errno.h>
#include <glib.h>
#include <sys/random.h>

uint64_t random_id(void)
{
    uint64_t id = 0;
    while (getrandom(&id, sizeof(id), 0) != sizeof(id) || !(id >> 1))
        if (errno == ENOSYS)
            g_error("this kernel has no getrandom(2)");
    return id >> 1;
}
