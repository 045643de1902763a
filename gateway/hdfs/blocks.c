#include "gateway/hdfs/blocks.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/random.h"
#include "client/views/view_parts.h"
#include "gateway/hdfs/nodes.h"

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

static void *make_key(void *unused)
{
    (void)unused;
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

static Hadoop__LocatedBlock *new_block(const Call *call, uint64_t id, Hadoop__Ticket *ticket)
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
    return located;
}

Hadoop__LocatedBlock *blocks_for_writing(const Call *call, uint64_t ino, uint64_t block, uint64_t offset)
{
    Hadoop__Ticket ticket = HADOOP__TICKET__INIT;
    ticket.identity = ino;
    ticket.offset = offset;
    Hadoop__LocatedBlock *located = new_block(call, block, &ticket);
    nodes_name(call, NULL, located);
    return located;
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
    Hadoop__LocatedBlock *located = new_block(call, id, &ticket);
    nodes_name(call, stretches, located);
    return located;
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
