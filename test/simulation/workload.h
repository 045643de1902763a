/* What the clients do: random calls of client/namespace/names.h, which go into the history. */
#pragma once

#include "client/client.h"
#include "test/simulation/history.h"

enum {
    MAX_CLIENTS = 4,
    STATION = 0,
    /* The number of the client that sets the areas up, and looks at them last. It has no cache. */
    ADMIN = MAX_CLIENTS
};

/* One start of a client, with the inodes that it has come to know. */
typedef struct User User;

/* Makes the areas, and chooses who may read and who may change each. With a `site`, the first is its home,
 * and the client STATION, which only reads the others, is to be its station. */
void workload_start(Client *admin, unsigned client_count, const char *site);

User *workload_new_user(Client *client, unsigned number);

/* A thread of the User `context`. It makes calls in bursts, until workload_stop(). */
void *workload_run(void *context);
void workload_stop(void);

/* Waits a few seconds at most for a change to be called or to return. Returns the client of the latest. */
unsigned workload_await_change(void);

/* These fail the run unless they succeed, so no fault may be under way. */

void workload_sync(User *user);
/* Reads all of every area, or at a station of its home, and returns it as text, which the caller frees. */
char *workload_read_all(User *user);

Verdict workload_check(void);
