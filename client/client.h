/* A federation as a library: one session with the manager, and the way to every site.
 *
 * client/namespace/names.h, files.h, xattrs.h and views.h have the calls. All are thread-safe and may block.
 * None checks permissions. A client lasts as long as its process. */
#pragma once

#include "base/credentials.h"
#include "client/types.h"
#include "proto/rpc.h"

#include <sys/statvfs.h>

ClientOptions client_default_options(void);

/* Connects to the manager alone, and fails within ten seconds if it cannot be reached. */
RpcChannel *client_connect(const Credentials *credentials, GError **error);

/* Replays what a crash left in the journal, and starts the session. The arguments must last. */
Client *client_start(const Credentials *credentials, const ClientOptions *options, GError **error);

/* Sends what is pending and ends the session. If the manager cannot be reached within a few seconds, fails
 * and leaves the journal for the next start. Call when nothing else is using the client. */
bool client_stop(Client *client, GError **error);

uint64_t client_session(const Client *client);

/* Space on a filesystem that several sites share counts once, and only where new data can go is it free. */
void client_statfs(Client *client, struct statvfs *space);
