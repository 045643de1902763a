/* The client is a federation as a library. It has one session with the manager, and reaches every site.
 *
 * This header starts and stops it. The calls are in client/namespace/names.h, client/namespace/xattrs.h,
 * client/file/files.h and client/views/views.h. All of them are thread-safe and may block, and none checks
 * permissions. A client lasts as long as its process. */
#pragma once

#include "base/credentials.h"
#include "client/types.h"
#include "proto/rpc.h"
#include "proto/types.pb-c.h"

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

/* As site_table_probe() and site_table_links(). */
void client_probe_links(Client *client);
Atlas__SiteLink **client_links(Client *client, size_t *count, Arena *arena);

/* Space on a filesystem that several sites share counts once, and only where new data can go is it free. A
 * station gives that of its own site. */
void client_statfs(Client *client, struct statvfs *space);
