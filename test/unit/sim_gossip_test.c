/* Gossip brings every site the same graph, through losses, partitions and restarts; and dispersion moves only
 * what it must. */
#include "placement/dispersion.h"
#include "proto/ledger.h"
#include "sim/network.h"
#include "sim/weather.h"
#include "test/unit/geo_support.h"

#define SITES 24
#define ITEMS 20000

static const char *const GROUPS[] = {"east", "north", "south", "west"};

static const GossipMember *members(void)
{
    static GossipMember all[SITES];
    for (uint32_t i = 0; i < SITES; i++)
        all[i] = (GossipMember){i + 1, GROUPS[i % G_N_ELEMENTS(GROUPS)]};
    return all;
}

/* The paths of a fixed series of readings, from `first` on. */
static GBytes *graph_of(size_t site, unsigned first)
{
    g_autoptr(GRand) random = g_rand_new_with_seed((guint32)site);
    g_autoptr(GraphBuilder) builder = graph_builder_new(MIB, "");
    PathLayout layout = weather_layout(2);
    PathSet *set = paths_new(&layout);
    for (unsigned i = 0; i < first + 200; i++) {
        Reading reading = weather_draw(random);
        Path path = weather_path(&layout, &reading);
        g_array_append_vals(set->paths, &path, i >= first);
    }
    graph_builder_take(builder, set);
    return graph_builder_finish(builder);
}

static void publish(Network *network, size_t site, unsigned first)
{
    g_autoptr(GBytes) graph = graph_of(site, first);
    gossip_publish(network->sites[site], graph, first, 0);
}

static void assert_all_have(const Network *network, const unsigned *firsts)
{
    for (size_t origin = 0; origin < SITES; origin++) {
        g_autoptr(GBytes) expected = graph_of(origin, firsts[origin]);
        for (size_t i = 0; i < SITES; i++) {
            g_autoptr(GBytes) part = gossip_part(network->sites[i], (uint32_t)origin + 1, firsts[origin]);
            assert_true(part && g_bytes_equal(part, expected) &&
                        gossip_state(network->sites[i]).dropped == 0);
        }
    }
}

static Network *settled_network(void)
{
    Network *network = network_new(members(), SITES);
    for (size_t i = 0; i < SITES; i++)
        publish(network, i, 0);
    assert_in_range(network_settle(network, 3), 1, 3);
    return network;
}

static void test_all_agree_once_a_troubled_network_is_well(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(Network) network = settled_network();
    unsigned firsts[SITES] = {0};
    for (int round = 0; round < 8; round++) {
        network->loss = round % 2 * 0.3;
        for (size_t i = 0; i < SITES; i++)
            network->sides[i] = g_rand_int(random) % (1 + (unsigned)round % 3);
        for (int beat = 0; beat < 12; beat++, network_beat(network)) {
            size_t site = g_rand_int(random) % SITES;
            publish(network, site, firsts[site] += 1 + g_rand_int(random) % 5);
        }
        network->loss = 0;
        memset(network->sides, 0, SITES * sizeof(unsigned));
        assert_in_range(network_settle(network, 12), 0, 12);
        assert_all_have(network, firsts);
    }
}

static void test_a_lost_leader_is_replaced(void **state G_GNUC_UNUSED)
{
    g_autoptr(Network) network = settled_network();
    assert_int_equal(gossip_state(network->sites[8]).leader, 1);
    network->sides[0] = 1;
    publish(network, 8, 1);
    publish(network, 9, 1);
    assert_in_range(network_settle(network, 8), 1, 8);
    assert_int_equal(gossip_state(network->sites[8]).leader, 5);
}

static void test_a_site_that_restarts_with_a_slow_clock_is_believed(void **state G_GNUC_UNUSED)
{
    g_autoptr(Network) network = settled_network();
    unsigned firsts[SITES] = {[7] = 9};
    publish(network, 7, 1);
    publish(network, 7, 2);
    network_settle(network, 5);
    gossip_free(network->sites[7]);
    network->sites[7] = gossip_new();
    gossip_set_members(network->sites[7], 8, members(), SITES);
    publish(network, 7, 9);
    assert_in_range(network_settle(network, 6), 1, 6);
    assert_all_have(network, firsts);
}

static void test_malformed_gossip_is_counted_and_changes_nothing(void **state G_GNUC_UNUSED)
{
    g_autoptr(Network) network = settled_network();
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GBytes) graph = graph_of(1, 5);
    GossipState before = gossip_state(network->sites[0]);
    Atlas__GossipNote *note = MESSAGE_NEW(arena, gossip_note);
    Atlas__GraphNews *news = MESSAGE_NEW(arena, graph_news);
    MESSAGE_APPEND(arena, note, news, news);
    note->from = news->origin = 2;
    news->version = 9;
    news->graph = bytes_copy(arena, g_bytes_get_data(graph, NULL), g_bytes_get_size(graph));
    assert_null(gossip_answer(network->sites[0], span_of("\xff\xff")));
    for (int round = 0; round < 2; round++) {
        g_autoptr(GBytes) packed = message_pack(note);
        assert_null(gossip_answer(network->sites[0], span_of_bytes(packed)));
        news->checksum = checksum_of((Span){bytes_text(news->graph), --news->graph.len}, 0);
    }
    GossipState after = gossip_state(network->sites[0]);
    assert_true(after.dropped == 3 && after.digest == before.digest && after.bytes == before.bytes);
}

static size_t home_of(const Disperser *sites, size_t count, int64_t item)
{
    Dispersion *dispersion = dispersion_new(sites, count, 1);
    size_t home = 0;
    dispersion_rank(dispersion, &(Dispersed){item % 2 ? "2z" : "0q", item, item, "", 0}, &home, 1);
    dispersion_free(dispersion);
    return home;
}

static void test_a_new_site_takes_its_share_of_its_group_and_nothing_else_moves(void **state G_GNUC_UNUSED)
{
    const Disperser sites[] = {
        {"a", "one", 1e12}, {"b", "one", 3e12}, {"c", "two", 1e12}, {"d", "one", 4e12}};
    const double shares[] = {1 / 16.0, 3 / 16.0, 1 / 2.0, 1 / 4.0};
    double counts[G_N_ELEMENTS(sites)] = {0};
    for (int64_t item = 0; item < ITEMS; item++) {
        size_t after = home_of(sites, 4, item);
        assert_true(after == 3 || after == home_of(sites, 3, item));
        assert_int_equal(after == 2, item % 2);
        counts[after]++;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(sites); i++)
        assert_true(fabs(counts[i] / ITEMS - shares[i]) < 0.01);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_all_agree_once_a_troubled_network_is_well),
        cmocka_unit_test(test_a_lost_leader_is_replaced),
        cmocka_unit_test(test_a_site_that_restarts_with_a_slow_clock_is_believed),
        cmocka_unit_test(test_malformed_gossip_is_counted_and_changes_nothing),
        cmocka_unit_test(test_a_new_site_takes_its_share_of_its_group_and_nothing_else_moves),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
