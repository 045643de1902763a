/* Reading a file on an agent, in order, whichever sites its parts lie on. Thread-safe. */
#pragma once

#include "base/io.h"
#include "base/root.h"
#include "dcm/http.h"

#include "proto/types.pb-c.h"

/* How an agent reads objects: from its own directory, or from other sites' agents. */
typedef struct SiteAccess SiteAccess;

/* The arguments must outlive the process. */
SiteAccess *site_access_new(const Root *root, HttpClient *http, RpcChannel *manager);
const Root *site_access_root(const SiteAccess *site_access);

/* Takes an address that the manager once gave, for when it cannot be asked. */
void site_access_learn(SiteAccess *site_access, const char *site, const char *address);

typedef struct {
    SiteAccess *site_access;
    Atlas__Part *const *parts; /* in order */
    size_t count;
} Parts;

/* Hands the bytes from `start` to `end` to `take`. Fails with EAGAIN where no part has them. */
bool parts_read(const Parts *parts, uint64_t start, uint64_t end, ByteSink take, void *context,
                GError **error);

/* The same, appended to `bytes`. */
bool parts_load(const Parts *parts, uint64_t start, uint64_t end, GString *bytes, GError **error);

/* A whole part, to be read into memory. */
typedef struct {
    const Atlas__Part *part;
    uint8_t *data; /* zeroed, and as long as the part */
    GError *error;
} PartLoad;

/* Reads many, with few requests. */
void parts_load_each(SiteAccess *site_access, PartLoad *loads, size_t count);

/* Where the part that holds `offset` ends, or 0. */
uint64_t parts_end_at(const Parts *parts, uint64_t offset);
