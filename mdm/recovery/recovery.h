/* Bringing a restored catalog up to date with the sites. Thread-safe.
 *
 * A site that has not been compared is `recovering`: it is given nothing, and nothing is removed from it.
 * Clients wait until those that answer have been; one that answers later is compared then. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

Recovery *recovery_new(Manager *manager);

/* Starts the thread that compares sites. It calls `resume` once those that answer have been. */
void recovery_start(Recovery *recovery, void (*resume)(void));

/* Waits for that. */
void recovery_await(Recovery *recovery);

bool handle_await_recovery(RpcCall *call, GError **error);
