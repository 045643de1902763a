/* Limits on the bytes and the names below a directory. Each name counts once, and for its file's size.
 *
 * What an operation adds and takes away is summed for each quota, and checked before it is applied. No client
 * gets an exclusive lease under a quota, and one that writes there asks before it makes a file longer: the
 * allowance in its hold counts as used until the hold ends. */
#pragma once

#include "mdm/catalog/quota_rows.h"
#include "mdm/namespace/change.h"
#include "proto/rpc.h"

GArray *quotas_new_charges(void);

/* `attr` gains a name in `dir` if `sign` is 1, and loses one if it is -1. */
void quotas_charge_name(Change *change, uint64_t dir, const Attr *attr, int sign);
/* Call before saving it. */
void quotas_charge_resize(Change *change, const Attr *attr);
/* What is below the directory `tree` moves with it. Returns whether other quotas then cover it. */
bool quotas_charge_move(Change *change, uint64_t tree, uint64_t from, uint64_t to);

/* Fails with EDQUOT if the operation adds to a quota and leaves it over its limit. */
bool quotas_check(Change *change, GError **error);
void quotas_apply(Change *change);

/* Follows a change of the directory's own policy. */
void quotas_set(Change *change, uint64_t dir);

bool quotas_cover(Change *change, uint64_t dir);

/* Tells a client that has just opened a file for writing whether it must ask before that grows. */
void quotas_show(Change *change, const Attr *attr, uint64_t handle);

bool op_grow(Change *change, const Atlas__Grow *grow, GError **error);
bool handle_list_quotas(RpcCall *call, GError **error);

/* If not, none of the above does anything. */
bool quotas_are_in_use(const Change *change);
