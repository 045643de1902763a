#include "sim/network.h"

typedef struct {
    size_t from, to;
    GBytes *note;
} Letter;

typedef struct {
    GArray *letters;
    size_t from;
} Postbox;

Network *network_new(const GossipMember *members, size_t count)
{
    Network network = {count,
                       g_new(Gossip *, count),
                       g_new0(unsigned, count),
                       g_new0(size_t, count),
                       g_rand_new_with_seed(1),
                       0};
    for (size_t i = 0; i < count; i++) {
        network.sites[i] = gossip_new();
        gossip_set_members(network.sites[i], members[i].id, members, count);
    }
    return g_memdup2(&network, sizeof network);
}

void network_free(Network *network)
{
    for (size_t i = 0; i < network->count; i++)
        gossip_free(network->sites[i]);
    g_free((void *)network->sites);
    g_free(network->sides);
    g_free(network->note_bytes);
    g_rand_free(network->random);
    g_free(network);
}

static void post(uint32_t to, GBytes *note, void *context)
{
    const Postbox *box = context;
    g_array_append_vals(box->letters, &(Letter){box->from, to - 1, note}, 1);
}

static bool arrives(const Network *network, const Letter *letter)
{
    return network->sides[letter->from] == network->sides[letter->to] &&
           g_rand_double(network->random) >= network->loss;
}

void network_beat(Network *network)
{
    g_autoptr(GArray) letters = g_array_new(FALSE, FALSE, sizeof(Letter));
    for (size_t i = 0; i < network->count; i++)
        gossip_beat(network->sites[i], post, &(Postbox){letters, i});
    for (guint i = 0; i < letters->len; i++) {
        const Letter *letter = &g_array_index(letters, Letter, i);
        g_autoptr(GBytes) note = letter->note;
        g_autoptr(GBytes) answer =
            arrives(network, letter) ? gossip_answer(network->sites[letter->to], span_of_bytes(note)) : NULL;
        network->note_bytes[letter->from] = MAX(network->note_bytes[letter->from], g_bytes_get_size(note));
        gossip_take_answer(network->sites[letter->from], (uint32_t)letter->to + 1,
                           arrives(network, letter) ? answer : NULL);
    }
}

static bool is_settled(const Network *network)
{
    const Gossip *first = NULL;
    uint64_t digest = 0;
    for (size_t i = 0; i < network->count; i++) {
        if (network->sides[i])
            continue;
        uint64_t own = gossip_state(network->sites[i]).digest;
        if (first && own != digest)
            return false;
        first = network->sites[i];
        digest = own;
    }
    return true;
}

unsigned network_settle(Network *network, unsigned most)
{
    unsigned beats = 0;
    for (; beats <= most && !is_settled(network); beats++)
        network_beat(network);
    return beats;
}
