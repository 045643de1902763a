/* Files and views as HDFS blocks. Thread-safe.
 *
 * Nothing is stored for a block. It is a range of a fixed size, and its number follows from the file's inode
 * number or the view's version, so every gateway lists the same blocks each time. A read names no path, so
 * each block's token carries a ticket, with which any gateway can find it.
 *
 * A ticket grants nothing. Its path is looked up with the rights of its user, whom the caller could as well
 * have claimed to be, and must still lead to the same file or version. Only a ticket that this process sealed
 * lately is spared the lookup, so that a reader goes on through a rename, or a change to a view's data. */
#pragma once

#include "gateway/download.h"
#include "gateway/hdfs/calls.h"

enum {
    MEDIUM_DISK = 1
};

/* The blocks that overlap a range. Each names the hosts that hold most of it, and can be read from the
 * gateway beside such a site if one is known, and from this one. */
Hadoop__LocatedBlocks *blocks_locate(const Call *call, const Item *item, uint64_t offset, uint64_t size,
                                     GError **error);

/* A new block of a writer, to be sent to this gateway. */
Hadoop__LocatedBlock *blocks_for_writing(const Call *call, uint64_t ino, uint64_t block, uint64_t offset);

const Hadoop__Ticket *blocks_ticket(const Hadoop__Token *token, Arena *arena, GError **error);

/* Opens what a block lies in, and says where. Fails with ESTALE if that has been replaced. */
Download *blocks_open(const Gateway *gateway, const Hadoop__Token *token, uint64_t *start, uint64_t *size,
                      GError **error);
