/* The command line of atlas-gateway. */
#pragma once

#include "gateway/gateway.h"

/* A listening socket, or -1, and its address for people. */
typedef struct {
    int socket;
    char *address;
} Listener;

typedef struct {
    char *federation, *metrics;
    ClientOptions client;
    Listener http, hdfs;
    Gateway gateway; /* but for its client */
} GatewayOptions;

/* Also reads the files that the options name, and binds the listeners. On misuse or failure, and rather than
 * be open to more callers than was asked for, says why and exits. */
void gateway_options_parse(GatewayOptions *options, int argc, char **argv);
