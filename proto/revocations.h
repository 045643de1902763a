/* Revocations as the manager sends them to sites, in orders and in the ledger. */
#pragma once

#include "proto/message.h"
#include "proto/types.pb-c.h"

/* Adds those that this process knows, in order of name. */
void revocations_to_orders(Atlas__SiteOrders *orders, Arena *arena);

/* Takes them in. A name that is only in `names` has been revoked once, by a release that had no epochs. */
void revocations_from_wire(char *const *names, size_t name_count, Atlas__Revocation *const *revocations,
                           size_t count);
