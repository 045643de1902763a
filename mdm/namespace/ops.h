/* The operations of proto/ops.proto. One that fails has written nothing, unless it is not delegated:
 * then its caller undoes it. */
#pragma once

#include "mdm/namespace/change.h"

/* mdm/namespace/op_names.c */
bool op_make(Change *change, const Atlas__Make *make, GError **error);
/* What can be told without the catalog. */
bool op_check_make(const Atlas__Make *make, GError **error);
bool op_link(Change *change, const Atlas__Link *link, GError **error);
bool op_unlink(Change *change, const Atlas__Unlink *unlink, GError **error);
bool op_rename(Change *change, const Atlas__Rename *rename, GError **error);

/* mdm/namespace/op_attrs.c */
bool op_set_attr(Change *change, const Atlas__SetAttr *set, GError **error);
bool op_set_xattrs(Change *change, const Atlas__SetXattrs *set, GError **error);
/* Gives a new directory those that it once had, and saves it. One that is refused now is reported. */
void op_restore_xattrs(Change *change, Attr *dir, const Atlas__SetXattrs *set);

/* mdm/namespace/op_contents.c */
bool op_split(Change *change, const Atlas__Split *split, GError **error);
bool op_update(Change *change, const Atlas__Update *update, GError **error);
bool op_supply(Change *change, const Atlas__Supply *supply, GError **error);

/* mdm/namespace/op_holds.c */
bool op_open(Change *change, const Atlas__Open *open, GError **error);
bool op_close(Change *change, const Atlas__Close *close, GError **error);
/* The part of Make that opens the new file and gives it an object. */
bool op_open_new(Change *change, const Atlas__Make *make, Attr *attr, GError **error);
/* These are shared by the last two. */
bool op_load_file(Change *change, uint64_t ino, Attr *attr, GError **error);
/* Points `attr` at the replicas that a client has open. Fails with ESTALE if they are not current. */
bool op_use_replicas(Change *change, Attr *attr, const Atlas__Placed *first, const uint32_t *tags,
                     size_t count, GError **error);
/* Whether the file has a hold, or one for writing, other than the session's `handle`. */
bool op_is_held_by_others(Change *change, uint64_t ino, uint64_t handle, bool for_writing);
/* Takes or renews a hold: on the replica at `attr->location`, and with `all` on every live one. */
void op_hold(Change *change, uint64_t handle, const Attr *attr, bool write, bool all);

/* mdm/namespace/op_packs.c */
bool op_add_pack(Change *change, const Atlas__AddPack *add, GError **error);

/* mdm/namespace/op_lock.c */
bool op_lock(Change *change, const Atlas__Lock *lock, GError **error);
