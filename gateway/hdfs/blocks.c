#include "gateway/hdfs/blocks.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/random.h"
#include "client/namespace/places.h"
#include "client/views/view_parts.h"

#include <inttypes.h>
#include <xxhash.h>

#define SEAL_LIFE_NS (SECOND_NS * 3600 * 10)

enum {
    SEAL_BYTES = 32,
    GENERATION = 1,
    /* It keeps a reply below what a client takes. */
    MAX_LISTED_BYTES = 64 << 20,
    LISTED_BLOCK_BYTES = 512
};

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

/* Gives a block a data node for each site that holds much of it, by `stretches`, which may be NULL. A site
 * with no gateway of its own is read through this one, which is also the last resort. Schedulers go by a
 * node's host, and readers by its IP address and port. */
static void name_nodes(const Call *call, const GArray *stretches, Hadoop__LocatedBlock *block)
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

static void *make_key(void *unused G_GNUC_UNUSED)
{
    return g_strdup_printf("%" PRIx64 " %" PRIx64 " %" PRIx64, random_id(), random_id(), random_id());
}

static ProtobufCBinaryData seal_of(ProtobufCBinaryData ticket, Arena *arena)
{
    static GOnce once = G_ONCE_INIT;
    const char *key = g_once(&once, make_key, NULL);
    g_autoptr(GHmac) hmac = g_hmac_new(G_CHECKSUM_SHA256, (const guchar *)key, strlen(key));
    ProtobufCBinaryData seal = {SEAL_BYTES, arena_alloc(arena, SEAL_BYTES)};
    g_hmac_update(hmac, ticket.data, (gssize)ticket.len);
    g_hmac_get_digest(hmac, seal.data, &seal.len);
    return seal;
}

static Hadoop__LocatedBlock *new_block(const Call *call, uint64_t id, Hadoop__Ticket *ticket,
                                       const GArray *stretches)
{
    Arena *arena = call->arena;
    Hadoop__LocatedBlock *located = HADOOP_NEW(arena, located_block);
    located->offset = ticket->offset;
    Hadoop__Block *block = located->block = HADOOP_NEW(arena, block);
    *block = (Hadoop__Block){block->base, (char *)"atlasfs", id, GENERATION, true, ticket->size};
    ticket->user = (char *)call->visitor->user->name;
    ticket->issued_ns = clock_wall_ns();
    Hadoop__Token *token = located->token = HADOOP_NEW(arena, token);
    token->identifier = message_bytes(arena, ticket);
    token->seal = seal_of(token->identifier, arena);
    token->kind = (char *)"ATLASFS_TICKET";
    token->service = (char *)"";
    name_nodes(call, stretches, located);
    return located;
}

Hadoop__LocatedBlock *blocks_for_writing(const Call *call, uint64_t ino, uint64_t block, uint64_t offset)
{
    Hadoop__Ticket ticket = HADOOP__TICKET__INIT;
    ticket.identity = ino;
    ticket.offset = offset;
    return new_block(call, block, &ticket, NULL);
}

static uint64_t identity_of(const Item *item)
{
    return item->view ? item->view->version : item->attr.ino;
}

static Hadoop__LocatedBlock *block_at(const Call *call, const Item *item, const GArray *stretches,
                                      uint64_t offset)
{
    Hadoop__Ticket ticket = HADOOP__TICKET__INIT;
    ticket.path = bytes_of(item->path);
    ticket.identity = identity_of(item);
    ticket.offset = offset;
    ticket.size = MIN(call->gateway->block_bytes, item->attr.size - offset);
    Hadoop__Ticket__Part wire = HADOOP__TICKET__PART__INIT;
    ViewPart part;
    if (item->view && view_parts_find(item->view, offset, ticket.size, &part)) {
        wire = (Hadoop__Ticket__Part){wire.base, part.steps, part.first, part.end, part.offset, part.size};
        ticket.part = &wire;
    }
    /* A negative number would mean an erasure-coded block. */
    uint64_t id = XXH3_64bits_withSeed(&offset, sizeof(offset), ticket.identity) >> 1;
    return new_block(call, id, &ticket, stretches);
}

Hadoop__LocatedBlocks *blocks_locate(const Call *call, const Item *item, uint64_t offset, uint64_t size,
                                     GError **error)
{
    Hadoop__LocatedBlocks *all = HADOOP_NEW(call->arena, located_blocks);
    uint64_t stride = call->gateway->block_bytes;
    all->file_size = S_ISREG(item->attr.mode) ? item->attr.size : 0;
    all->last_is_complete = true;
    if (!all->file_size)
        return all;
    uint64_t end = offset < all->file_size ? offset + MIN(MAX(size, 1), all->file_size - offset) : 0;
    if (end && (end - offset) / stride > MAX_LISTED_BYTES / (LISTED_BLOCK_BYTES + strlen(item->path))) {
        error_set(error, E2BIG, "%s has too many blocks to list at once: raise --block-size", item->path);
        return NULL;
    }
    g_autoptr(GArray) stretches =
        item->view ? view_result_places(item->view)
                   : places_of_file(call->visitor->client, &item->attr, item->listed, error);
    if (!stretches)
        return NULL;
    for (uint64_t at = offset - offset % stride; at < end; at += stride)
        MESSAGE_APPEND(call->arena, all, blocks, block_at(call, item, stretches, at));
    all->last = block_at(call, item, stretches, (all->file_size - 1) / stride * stride);
    return all;
}

const Hadoop__Ticket *blocks_ticket(const Hadoop__Token *token, Arena *arena, GError **error)
{
    const Hadoop__Ticket *ticket = message_unpack(arena, &hadoop__ticket__descriptor, token->identifier.data,
                                                  token->identifier.len, NULL);
    if (ticket && ticket->offset <= INT64_MAX && ticket->size <= GIB && bytes_are_text(ticket->path))
        return ticket;
    error_set(error, EBADMSG, "the block's token is not from an atlas-gateway");
    return NULL;
}

static bool is_sealed(const Hadoop__Token *token, const Hadoop__Ticket *ticket, Arena *arena)
{
    ProtobufCBinaryData seal = seal_of(token->identifier, arena);
    uint8_t difference = token->seal.len != seal.len;
    for (size_t i = 0; i < MIN(seal.len, token->seal.len); i++)
        difference |= seal.data[i] ^ token->seal.data[i];
    return !difference && clock_wall_ns() - ticket->issued_ns < SEAL_LIFE_NS;
}

static Download *open_sealed(const Visitor *visitor, const Hadoop__Ticket *ticket)
{
    Item item = {.path = (char *)bytes_text(ticket->path)};
    Answer answer;
    if (ticket->identity >= MAX_ID) {
        ViewResult *view = views_find(visitor->client, ticket->identity);
        return view ? download_of_view(view) : NULL;
    }
    if (!names_get_attr(visitor->client, ticket->identity, &answer, NULL))
        return NULL;
    item.attr = answer.attr;
    return download_open(visitor, &item, NULL);
}

static Download *open_part(const Visitor *visitor, const Hadoop__Ticket *ticket, uint64_t *start)
{
    const Hadoop__Ticket__Part *wire = ticket->part;
    ViewPart part = {ticket->identity, wire->steps, wire->first, wire->end, wire->offset, wire->size};
    Caller caller = tree_caller(visitor);
    g_auto(Item) item = {0};
    uint64_t part_start = 0;
    if (ticket->offset < part.offset || ticket->offset - part.offset + ticket->size > part.size ||
        !tree_find(visitor, bytes_text(ticket->path), TREE_FOLLOW, &item, NULL) || item.attr.ino)
        return NULL;
    ViewResult *view = view_parts_open(visitor->client, item.dir.ino, item.name, &caller, &part, &part_start);
    if (view)
        *start = part_start + ticket->offset - part.offset;
    return view ? download_of_view(view) : NULL;
}

static Download *open_by_path(const Visitor *visitor, const Hadoop__Ticket *ticket, GError **error)
{
    g_auto(Item) item = {0};
    if (!tree_open(visitor, bytes_text(ticket->path), &item, error))
        return NULL;
    if (identity_of(&item) == ticket->identity)
        return download_open(visitor, &item, error);
    error_set(error, ESTALE, "%s has changed since it was opened", item.path);
    return NULL;
}

Download *blocks_open(const Gateway *gateway, const Hadoop__Token *token, uint64_t *start, uint64_t *size,
                      GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Hadoop__Ticket *ticket = blocks_ticket(token, arena, error);
    if (!ticket)
        return NULL;
    User user = user_believe(ticket->user, &gateway->guest);
    Visitor visitor = {gateway->client, &user, .may_write = false};
    *start = ticket->offset;
    *size = ticket->size;
    Download *download = is_sealed(token, ticket, arena) ? open_sealed(&visitor, ticket) : NULL;
    if (!download && ticket->part)
        download = open_part(&visitor, ticket, start);
    return download ? download : open_by_path(&visitor, ticket, error);
}
