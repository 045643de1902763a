#include "gateway/hdfs/nodes.h"

#include "base/address.h"
#include "gateway/hdfs/blocks.h"

typedef struct {
    uint32_t site;
    uint64_t bytes;
} Holding;

static void add_holding(GArray *holdings, uint32_t site, uint64_t bytes)
{
    unsigned i = 0;
    while (i < holdings->len && g_array_index(holdings, Holding, i).site != site)
        i++;
    if (i == holdings->len)
        g_array_append_vals(holdings, &(Holding){.site = site}, 1);
    g_array_index(holdings, Holding, i).bytes += bytes;
}

static int compare_holdings(const void *a, const void *b)
{
    uint64_t first = ((const Holding *)a)->bytes;
    uint64_t second = ((const Holding *)b)->bytes;
    return (first < second) - (first > second);
}

/* The largest first. */
static GArray *holdings_of(const GArray *stretches, uint64_t start, uint64_t end)
{
    GArray *holdings = g_array_new(FALSE, FALSE, sizeof(Holding));
    for (unsigned i = 0; stretches && i < stretches->len; i++) {
        const Stretch *stretch = &g_array_index(stretches, Stretch, i);
        uint64_t from = MAX(start, stretch->start);
        uint64_t to = i + 1 < stretches->len ? MIN(end, stretch[1].start) : end;
        for (size_t j = 0; from < to && j < POLICY_MAX_REPLICAS && stretch->sites[j]; j++)
            add_holding(holdings, stretch->sites[j], to - from);
    }
    g_array_sort(holdings, compare_holdings);
    return holdings;
}

static void add_node(const Call *call, Hadoop__LocatedBlock *block, const char *name, const char *host,
                     const char *ip, uint16_t port)
{
    Arena *arena = call->arena;
    Hadoop__Node *node = HADOOP_NEW(arena, node);
    Hadoop__Node__Address *address = node->address = HADOOP_NEW(arena, node__address);
    *address = (Hadoop__Node__Address){address->base, arena_text(arena, ip), arena_text(arena, host),
                                       (char *)name,  .data_port = port,     .rpc_port = port};
    node->rack = arena_take(arena, g_strconcat("/", name, NULL));
    MESSAGE_APPEND(arena, block, nodes, node);
    MESSAGE_APPEND(arena, block, media, MEDIUM_DISK);
    MESSAGE_APPEND(arena, block, storages, (char *)name);
}

/* Returns whether the node is this gateway. */
static bool add_site(const Call *call, Hadoop__LocatedBlock *block, uint32_t site)
{
    const Endpoint *self = call->self;
    const char *name = views_site_name(call->visitor->client, site);
    const char *peer = g_hash_table_lookup(call->gateway->peers, name);
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (peer && address_split(peer, &host, &port, NULL)) {
        add_node(call, block, name, host, host, port);
        return port == self->port && g_str_equal(host, self->text);
    }
    /* An agent on loopback is on this machine, which the caller knows by another address. */
    host = places_host(call->visitor->client, site);
    add_node(call, block, name, host && !address_is_loopback(host) ? host : self->text, self->text,
             self->port);
    return true;
}

void nodes_name(const Call *call, const GArray *stretches, Hadoop__LocatedBlock *block)
{
    g_autoptr(GArray) holdings = holdings_of(stretches, block->offset, block->offset + block->block->size);
    const Holding *all = (const Holding *)holdings->data;
    bool has_self = false;
    for (unsigned i = 0; i < MIN(holdings->len, POLICY_MAX_REPLICAS) && 2 * all[i].bytes >= all[0].bytes; i++)
        has_self |= add_site(call, block, all[i].site);
    /* Under a holder's name, so that it draws no task here. */
    if (!has_self)
        add_node(call, block, "gateway", block->n_nodes ? block->nodes[0]->address->host : call->self->text,
                 call->self->text, call->self->port);
}
