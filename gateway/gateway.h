/* What the gateway's protocols share: the federation, the settings, and whoever a request is made for. */
#pragma once

#include "client/client.h"
#include "gateway/users.h"

/* It does not change once the gateway serves. */
typedef struct {
    Client *client;
    bool writable;
    User guest; /* whoever has no name, an unknown one, or root's */
    uint64_t block_bytes;
    unsigned max_connections; /* for each listener */
    unsigned idle_seconds;

    /* HTTP. */
    GHashTable *tokens; /* see gateway/tokens.h; NULL for none */
    bool is_public;     /* the guest may read without a token */
    GStrv origins;      /* whose pages may read replies; may be NULL */
    char *certificate_pem, *key_pem;
    const char *leaflet_directory;

    /* HDFS. */
    GArray *networks;  /* see gateway/networks.h */
    GHashTable *peers; /* a site's name -> HOST:PORT of the gateway beside it */
} Gateway;

typedef struct {
    Client *client;
    const User *user;
    bool may_write;
} Visitor;
