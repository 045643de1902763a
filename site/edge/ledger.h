/* A site's copy of one version of the ledger (proto/ledger.proto). It is immutable and refcounted. */
#pragma once

#include "base/root.h"
#include "proto/ledger.h"
#include "proto/rpc.h"

typedef struct {
    const Atlas__Ledger *head;
    const Atlas__LedgerSite *self; /* NULL if this site is not in it */
    GHashTable *entries;           /* by path */
    GHashTable *tables;            /* checksum -> ProtobufCBinaryData */
    GPtrArray *holders, *holdings;

    size_t fetched_bytes; /* about what it took to fetch */

    Arena *arena;
    GHashTable *pages; /* by checksum */
} Ledger;

/* Takes from `known`, which may be NULL, the pages that have not changed. */
Ledger *ledger_fetch(RpcChannel *manager, const Root *root, const Ledger *known, GError **error);

/* Stores it in the site's directory, in place of any other. NULL only removes that. */
bool ledger_save(const Root *root, const Ledger *ledger, GError **error);

/* Fails with ENOENT if there is none, EBADMSG if it is damaged, and ENOTSUP if it is newer. */
Ledger *ledger_load(const Root *root, GError **error);

/* NULL if there is no such site. */
const Atlas__LedgerSite *ledger_site(const Ledger *ledger, uint32_t id);

void ledger_unref(Ledger *ledger);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Ledger, ledger_unref)
