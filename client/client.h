/* A federation as a library: one session with the manager, and the way to every site.
 *
 * client/namespace/names.h, files.h, xattrs.h and views.h have the calls. All are thread-safe and may block.
 * None checks permissions. A client lasts as long as its process. */
#pragma once

#include "base/credentials.h"
#include "proto/rpc.h"

#include <sys/statvfs.h>

typedef struct Client Client;

typedef struct {
    /* For the journal and for views. With one, the client takes leases and caches; without, it does not.
     * The caller makes sure that no other process is using it. */
    const char *cache_directory;
    GHashTable *site_paths; /* a site's name -> where it is mounted here; may be NULL */
    bool agent_only;
    /* On a site with less room than this, file_pin() leaves a file free to continue on another. */
    uint64_t passthrough_floor_bytes;
    size_t cache_items; /* names and attributes, so about two for each file */
    unsigned batch_size;
    int64_t batch_us;
    int64_t manager_timeout_us; /* how long a call waits for a manager that cannot be reached */
    int64_t site_timeout_us;    /* and for a site that has stopped answering */
    /* If not NULL, returns when file_close() has been called for every file that programs have closed. */
    void (*await_closes)(void);
} ClientOptions;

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
