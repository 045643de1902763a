/* GET /metrics and GET /health, as plain HTTP. They tell of no file and take no input, so they ask for no
 * credentials; and a daemon serves them only if it is told where. */
#pragma once

#include "base/credentials.h"
#include "base/metrics.h"

#define EXPORTER_HELP "Serve /metrics and /health here; the host is loopback unless given"

/* The functions are called on other threads, and must not wait for another machine. */
typedef struct {
    const Credentials *credentials;
    void (*write_metrics)(void *context, GString *out); /* besides the common ones; may be NULL */
    /* Fails, saying why, if the daemon cannot do its job. */
    bool (*check_health)(void *context, GError **error);
    void *context;
} Exporter;

/* Takes HOST:PORT, :PORT or PORT. The caller frees `*host`. Fails with EINVAL. */
bool exporter_parse_address(const char *address, char **host, uint16_t *port, GError **error);

/* Serves until the process ends. Does nothing if `address` is NULL. */
bool exporter_start(const char *address, Exporter exporter, GError **error);
