/* The receiving end of the direct channel: one agent fetches objects from another.
 *
 * Small objects share a request, and are synced together. A large one is fetched in ranges over several
 * connections, into a file named for its checksum, so that an attempt which was cut off is taken up where it
 * stopped. Blocks that an earlier replica on this site has are not sent, and the rest is compressed where
 * that pays. */
#pragma once

#include "dcm/copy_sender.h"

/* Answers Site.Copy, by handing each CopyProgress to `take`. When that fails, so does the call.
 *
 * An item that succeeds is durable with its name, and what the disk returns has the expected checksum. One
 * that fails leaves nothing at its path. */
bool copy_receive(const Root *root, HttpClient *http, const Atlas__CopyRequest *request, MessageSink take,
                  void *context, GError **error);

/* Removes what attempts that nobody took up have left. */
void copy_expire(const Root *root);
