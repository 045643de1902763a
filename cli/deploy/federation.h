/* A federation's directory, as `atlasctl up` makes it. docs/formats.md describes it. */
#pragma once

#include "base/credentials.h"

#include <stdint.h>

/* A site whose agent `up` runs on this machine. */
typedef struct {
    char *name, *root;
    uint16_t rpc_port, data_port;
    uint16_t metrics_port; /* 0 for none */
    bool added;            /* just now, to a federation that was complete */
} LocalSite;

typedef struct {
    char *directory; /* absolute */
    char *id;
    char *listen;  /* the host that everything binds */
    char *address; /* and the one that it is reached at */
    uint16_t port;
    char *catalog;         /* a URL, or NULL for SQLite */
    char *metrics_host;    /* NULL if no metrics are served */
    uint16_t metrics_port; /* the manager's */
    bool complete;         /* its keys and its catalog have been made */
    bool rekey;            /* its keys are lost, and are to be made anew */
    bool renew;            /* the credentials that it keeps are to get new certificates */
    GArray *sites;
} Federation;

/* Reads the federation in `directory`. If there is none and `may_be_new`, returns one that is not on disk
 * yet. */
Federation *federation_open(const char *directory, bool may_be_new, GError **error);
void federation_free(Federation *federation);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Federation, federation_free)

/* These check what they are given, and change nothing on disk. */

/* Gives the manager this address, or with "off" none, and the sites the ports after it. With NULL, only gives
 * a port to the sites that lack one. Sets `*changed` unless the manager's stays. */
bool federation_set_metrics(Federation *federation, const char *address, bool *changed, GError **error);

/* Takes what base/catalog_url.h allows. Sets `*changed` unless the settings say so already. */
bool federation_set_catalog(Federation *federation, const char *catalog, bool *changed, GError **error);

/* Sets `*changed` unless it listens there already. */
bool federation_set_listen(Federation *federation, const char *address, bool *changed, GError **error);
bool federation_add_site(Federation *federation, const char *name, const char *root, GError **error);

/* NULL if `up` does not run its agent. */
const LocalSite *federation_find_site(const Federation *federation, const char *name);
void federation_drop_site(Federation *federation, const char *name);

/* Whether its certificate authority is there. If not, a new one is made when it is next saved with `rekey`.
 */
bool federation_has_keys(const Federation *federation);

/* Writes it, with its certificate authority and everybody's credentials. */
bool federation_save(Federation *federation, GError **error);

/* A file of it, such as "run/mdm.pid". The caller frees the result. */
char *federation_file(const Federation *federation, const char *format, ...) G_GNUC_PRINTF(2, 3);
