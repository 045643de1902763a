/* Whatever a site is told, as a note or as a graph, its own graph stays sound. */
#include "geo/graph/graph.h"
#include "rmm/gossip.h"
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"

static void try_graph(Span graph)
{
    g_autoptr(View) view = view_parse("+near=1,2,300+time=2020+mag>3", NULL);
    g_autoptr(GraphBuilder) builder = graph_builder_new(100, "mag");
    graph_builder_add(builder, graph, 0);
    g_autoptr(GBytes) coarse = graph_builder_finish(builder);
    g_assert_true(g_bytes_get_size(coarse) <= 100);
    graph_may_hold(graph, 0, view);
    if (graph_check(graph, NULL))
        g_bytes_unref(graph_toggle(graph, span_of_bytes(coarse)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    Span bytes = {(const char *)data, size};
    Gossip *gossip = gossip_new();
    gossip_set_members(gossip, 1, (GossipMember[]){{1, "a"}, {2, "a"}, {3, "b"}}, 3);
    g_autoptr(GBytes) answer = gossip_answer(gossip, bytes);
    g_assert_true(gossip_state(gossip).dropped == !answer);
    g_autoptr(GBytes) part = gossip_part(gossip, 2, 0);
    g_assert_true(!part || graph_check(span_of_bytes(part), NULL));
    gossip_free(gossip);
    try_graph(bytes);
    return 0;
}
