/* The orders that the agent of a metered site keeps in the site's directory, so that it can start and serve
 * while it is cut off. They lie in the agent's state (base/root.h), beside its address. Thread-safe. */
#pragma once

#include "base/root.h"
#include "proto/message.h"
#include "proto/types.pb-c.h"

typedef struct StoredOrders StoredOrders;

/* `address` is where this machine reaches the agent. The arguments must outlive the process. */
StoredOrders *stored_orders_new(const Root *root, const char *address);

/* Returns the orders, and sets the link's bandwidth as it was last timed. Returns NULL if there are none,
 * having logged why if they cannot be read. A file that a newer release has written is never replaced. */
Atlas__SiteOrders *stored_orders_load(StoredOrders *stored, double *link_bandwidth, Arena *arena);

/* Stores them durably, or removes them if they are not those of a metered site. Touches the disk only for a
 * change. A failure is logged once, and the next call tries again. */
void stored_orders_keep(StoredOrders *stored, const Atlas__SiteOrders *orders, double link_bandwidth);
