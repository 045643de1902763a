/* Delegation lets a client that has exclusive leases carry out an operation by itself, and tell the
 * manager later. It is thread-safe.
 *
 * An operation is delegated only if the cache shows that it must succeed. Anything doubtful is left to the
 * manager, and so is every error. The operation is written to the journal before the cache changes, so
 * whatever a program has seen survives a crash of this process. */
#pragma once

#include "client/session/session.h"
#include "proto/attr.h"

/* Returns false, having done nothing, if the manager has to be asked. Otherwise sets `*attr` to the inode
 * that the operation made or changed. `body` is the file's bytes, for an Update that replaces its object. */
bool delegate(Session *session, Atlas__Op *op, GBytes *body, Attr *attr);

/* Delegates the operation, or has the station or the manager carry it out. See home_or_call() for `at_home`.
 */
bool delegate_or_call(Session *session, Atlas__Op *op, bool at_home, Attr *attr, GError **error);

/* The same for an Unlink. */
bool delegate_unlink(Session *session, uint64_t dir, const char *name, bool directory, GError **error);

/* The operation that makes an inode, without its number. It refers to the strings of `inode`. */
Atlas__Make make_op_of(const NewInode *inode);

/* The attributes of the inode that a result is about, or NULL. */
const Atlas__Attr *result_subject(const Atlas__Result *result);

/* Where a new file in `dir` may go (see site_table_choose()), or NULL unless its lease is exclusive. */
GBytes *delegate_sites(Session *session, uint64_t dir);

/* Whether the file was made here as a small file, and no other client can have seen it since. */
bool delegate_is_private(Session *session, uint64_t ino);

/* Takes a hold on a file whose attributes are cached, without waiting for the manager: a recall is honoured
 * only once the hold is in. For writing, the file must be private. Returns the sequence number, or 0. */
uint64_t delegate_open(Session *session, uint64_t ino, uint64_t handle, bool write, Attr *attr);
