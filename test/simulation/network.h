/* proto/rpc.h inside one process. As over TCP, the messages of a call arrive in order and once each, after a
 * delay. Different calls overtake each other. When a message is lost its call breaks, which each end notices
 * some time later. A metered channel sends no pings, so there the caller may never notice, and all of its
 * calls go unanswered until it connects afresh. A client's machine is known by the name in its credentials.
 */
#pragma once

#include "test/simulation/scheduler.h"

typedef enum {
    TO_MANAGER = 1,
    FROM_MANAGER = 2
} Direction;

/* Called when the manager answers a renewal of leases that it received at `received_us`. */
typedef void (*RenewalWatcher)(const char *machine, int64_t received_us);

void network_start(RenewalWatcher watcher);

/* From now on, this many of a hundred messages are lost, and as many are held up for seconds. */
void network_set_loss(double percent);

/* Until then, the machine's messages in `directions` are held up or lost. */
void network_partition(const char *machine, unsigned directions, int64_t until_us);

/* Breaks the calls of a process that has died. After a power cut, the other ends take longer to notice. */
void network_disconnect(const Process *process, bool power_cut);
