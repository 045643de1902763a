/* What has happened to a thread that is waiting for the mount. The kernel tells a mount of the first signal
 * only, does not say which it was, and says nothing at all for a read of the page cache or for the closes of
 * a dying process. So this reads /proc. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef enum {
    CALLER_WAITING,     /* also if it has a signal that it will survive, or cannot be seen from here */
    CALLER_INTERRUPTED, /* it has a handler for SIGINT, which runs once the call has returned */
    CALLER_EXITING,     /* of its own accord, so that it takes no more signals */
    CALLER_KILLED
} CallerState;

CallerState caller_state(uint32_t thread);

/* False in a page fault, where an error would be a SIGBUS. */
bool caller_is_in_system_call(uint32_t thread);
