#include "site/edge/publisher.h"

#include "base/io.h"
#include "geo/graph/graph.h"
#include "geo/records/chunk.h"
#include "rmm/gossip.h"

#include <fcntl.h>

static size_t limit_of(const Ledger *ledger)
{
    return gossip_part_limit(ledger->head->graph_memory, ledger->head->n_sites);
}

static bool has_same_settings(const Publisher *publisher, const Ledger *ledger)
{
    return publisher->graph && publisher->limit_bytes == limit_of(ledger) &&
           g_str_equal(publisher->order, ledger->head->feature_order);
}

bool publisher_is_current(const Publisher *publisher, const Ledger *ledger)
{
    return has_same_settings(publisher, ledger) && publisher->holdings == ledger->self->holdings;
}

static void add_chunk(GraphBuilder *builder, const Root *root, const Atlas__Holding *holding)
{
    g_auto(Fd) fd = root_open(root, bytes_text(holding->path), O_RDONLY, NULL);
    g_autoptr(GBytes) graph = fd < 0 ? NULL : chunk_read_graph(fd, NULL);
    if (graph)
        graph_builder_add(builder, span_of_bytes(graph), holding->scope);
    else
        graph_builder_add_anything(builder, holding->scope);
}

bool publisher_update(Publisher *publisher, const Root *root, const Ledger *ledger)
{
    g_assert(ledger->self);
    const GPtrArray *holdings = ledger->holdings;
    GHashTable *digests = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autofree bool *known = g_new0(bool, holdings->len + 1);
    guint kept = 0;
    for (guint i = 0; i < holdings->len; i++) {
        uint64_t digest = ledger_digest(holdings->pdata[i]);
        g_hash_table_add(digests, g_memdup2(&digest, sizeof digest));
        known[i] = publisher->digests && g_hash_table_contains(publisher->digests, &digest);
        kept += known[i];
    }
    bool only_adds = has_same_settings(publisher, ledger) && kept == g_hash_table_size(publisher->digests);
    g_autoptr(GraphBuilder) builder = graph_builder_new(limit_of(ledger), ledger->head->feature_order);
    if (only_adds)
        graph_builder_add(builder, span_of_bytes(publisher->graph), 0);
    for (guint i = 0; i < holdings->len; i++)
        if (!only_adds || !known[i])
            add_chunk(builder, root, holdings->pdata[i]);
    g_clear_pointer(&publisher->graph, g_bytes_unref);
    g_clear_pointer(&publisher->digests, g_hash_table_unref);
    g_free(publisher->order);
    *publisher = (Publisher){graph_builder_finish(builder), ledger->self->holdings, limit_of(ledger),
                             g_strdup(ledger->head->feature_order), digests};
    return only_adds;
}
