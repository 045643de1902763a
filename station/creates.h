/* New files whose rows have yet to be written.
 *
 * Making, filling and closing a small file would take some forty statements, which cost as much as all the
 * rest of it. So such operations are worked out in memory (mdm/namespace/bulk_create.h) and answered from
 * there, and each row is written once. They are journalled like any other.
 *
 * The store has the rows written before its next statement, so no other part of the station need know of
 * this. Only the functions here read the catalog without that.
 *
 * These need the station's lock. */
#pragma once

#include "proto/rpc.h"
#include "station/state.h"

/* Returns the operation's result; or NULL, having changed nothing, if it must be carried out in the catalog.
 * A Make adds two rows to those that have changed, which the caller counts. */
const Atlas__Result *creates_take(Station *station, const Atlas__Op *op, Arena *arena);

/* Fills in the reply to a Lookup, GetAttr or GetXattrs about `ino`, unless it returns false. `name` is that
 * of a Lookup. */
bool creates_answer(Station *station, uint64_t ino, const ProtobufCBinaryData *name, RpcCall *call);

/* As rows_home_of(). */
uint64_t creates_home_of(Station *station, uint64_t ino);

/* Forgets them, for when the transaction is undone. */
void creates_drop(Station *station);
