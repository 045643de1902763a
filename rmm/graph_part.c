#include "rmm/graph_part.h"

#include "geo/graph/graph.h"
#include "rmm/gossip.h"

/* Changes are kept for a site that has missed a few heartbeats, within an eighth of the part's size. */
#define MAX_CHANGES 8
#define CHANGES_SHARE 8

typedef struct {
    uint64_t base, version, holdings, checksum;
    GBytes *toggled;
} Change;

static void free_change(void *data)
{
    g_autofree Change *change = data;
    g_bytes_unref(change->toggled);
}

void graph_part_clear(GraphPart *part)
{
    g_clear_pointer(&part->graph, g_bytes_unref);
    g_clear_slist(&part->changes, free_change);
}

size_t graph_part_bytes(const GraphPart *part)
{
    size_t bytes = sizeof *part + (part->graph ? g_bytes_get_size(part->graph) : 0);
    for (const GSList *link = part->changes; link; link = link->next)
        bytes += sizeof(Change) + g_bytes_get_size(((const Change *)link->data)->toggled);
    return bytes;
}

static uint64_t checksum_of_graph(GBytes *graph)
{
    return checksum_of(span_of_bytes(graph), 0);
}

static void advance(GraphPart *part, GBytes *graph, GBytes *toggled, uint64_t holdings, uint64_t version)
{
    if (toggled && g_bytes_get_size(toggled) < g_bytes_get_size(graph)) {
        Change change = {part->version, version, holdings, checksum_of_graph(graph), g_bytes_ref(toggled)};
        part->changes = g_slist_prepend(part->changes, g_memdup2(&change, sizeof change));
    } else {
        g_clear_slist(&part->changes, free_change);
    }
    size_t count = 0, bytes = 0;
    for (GSList *link = part->changes; link; link = link->next) {
        bytes += g_bytes_get_size(((Change *)link->data)->toggled);
        size_t next = link->next ? g_bytes_get_size(((Change *)link->next->data)->toggled) : 0;
        if (++count == MAX_CHANGES || bytes + next > g_bytes_get_size(graph) / CHANGES_SHARE)
            g_clear_slist(&link->next, free_change);
    }
    g_autoptr(GBytes) old = part->graph;
    *part = (GraphPart){part->origin, version, holdings, g_bytes_ref(graph), part->changes};
}

void graph_part_replace(GraphPart *part, GBytes *graph, uint64_t holdings, uint64_t version)
{
    g_autoptr(GBytes) toggled =
        part->graph ? graph_toggle(span_of_bytes(part->graph), span_of_bytes(graph)) : NULL;
    advance(part, graph, toggled, holdings, version);
}

bool graph_part_take(GraphPart *part, const Atlas__GraphNews *news)
{
    if (news->graph.len > GOSSIP_MAX_PART_BYTES || news->version <= news->since || news->version > INT64_MAX)
        return false;
    if (news->version <= part->version || (news->since && news->since != part->version))
        return true;
    g_autoptr(GBytes) given = g_bytes_new(news->graph.data, news->graph.len);
    if (!graph_check(span_of_bytes(given), NULL))
        return false;
    g_autoptr(GBytes) graph =
        news->since ? graph_toggle(span_of_bytes(part->graph), span_of_bytes(given)) : g_bytes_ref(given);
    if (g_bytes_get_size(graph) > GOSSIP_MAX_PART_BYTES || checksum_of_graph(graph) != news->checksum)
        return false;
    advance(part, graph, news->since ? given : NULL, news->holdings, news->version);
    return true;
}

static size_t add_news(uint32_t origin, const Change *change, Atlas__GossipNote *note, Arena *arena)
{
    Atlas__GraphNews *news = MESSAGE_NEW(arena, graph_news);
    ProtobufCBinaryData graph = {g_bytes_get_size(change->toggled),
                                 (uint8_t *)g_bytes_get_data(change->toggled, NULL)};
    *news = (Atlas__GraphNews){news->base,   origin, change->version, change->holdings,
                               change->base, graph,  change->checksum};
    MESSAGE_APPEND(arena, note, news, news);
    return graph.len;
}

size_t graph_part_tell(const GraphPart *part, uint64_t version, Atlas__GossipNote *note, Arena *arena)
{
    const Change *chain[MAX_CHANGES];
    size_t count = 0, bytes = 0;
    if (version >= part->version)
        return 0;
    for (const GSList *link = part->changes;
         link && count < MAX_CHANGES && ((const Change *)link->data)->base >= version; link = link->next)
        chain[count++] = link->data;
    if (!count || chain[count - 1]->base != version)
        return add_news(
            part->origin,
            &(Change){0, part->version, part->holdings, checksum_of_graph(part->graph), part->graph}, note,
            arena);
    while (count)
        bytes += add_news(part->origin, chain[--count], note, arena);
    return bytes;
}
