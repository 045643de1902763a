/* A site's agent: the manager's calls and the clients' routes, tied to one directory. */
#pragma once

#include "base/credentials.h"
#include "site/runner.h"

#include <stdint.h>

typedef struct {
    const char *root;
    const char *host;
    uint16_t rpc_port, http_port; /* 0 for any */
    bool dials_out;               /* `host` is then loopback */
    const char *advertised_host;  /* NULL unless others reach it at another than `host` */
    uint16_t advertised_port;     /* 0 unless they reach it at this one port, in place of its own two */
    const char *metrics;          /* may be NULL */
    RunnerOptions tasks;
} AgentOptions;

/* Serves the site until the process ends. The arguments must last as long. */
bool agent_start(const Credentials *credentials, const AgentOptions *options, GError **error);
