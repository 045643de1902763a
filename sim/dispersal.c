#include "sim/dispersal.h"

#include "base/arena.h"
#include "base/error.h"
#include "base/text.h"
#include "geo/calendar.h"
#include "geo/geohash.h"
#include "geo/graph/graph.h"
#include "placement/dispersion.h"
#include "sim/network.h"
#include "sim/weather.h"

#define QUERIES 200
#define BUSY_BEATS 6
#define MAX_BEATS 100
#define MEGA 1e6

typedef struct {
    size_t sites, groups, precision, blocks, busy, inserts, graph_memory, seed; /* the keys */
    Arena *arena;
    GRand *random;
    GossipMember *members;
    GPtrArray *readings; /* An array for each site. */
    GString *table, *csv;
} Run;

static bool parse(GKeyFile *file, Run *run, GError **error)
{
    const struct {
        const char *name;
        size_t *value;
        double fallback, most;
    } keys[] = {{"sites", &run->sites, 48, 2000},
                {"groups", &run->groups, 6, 2000},
                {"precision", &run->precision, 2, DISPERSION_MAX_PRECISION},
                {"blocks", &run->blocks, 1e6, 2e7},
                {"busy", &run->busy, 8, 32},
                {"inserts", &run->inserts, 500, 1e4},
                {"graph_memory", &run->graph_memory, 8e6, 1e9},
                {"seed", &run->seed, 1, UINT32_MAX}};
    for (size_t key = 0; key < G_N_ELEMENTS(keys); key++)
        *keys[key].value = (size_t)keys[key].fallback;
    g_auto(GStrv) names = g_key_file_get_keys(file, DISPERSAL_GROUP, NULL, NULL);
    for (char **name = names; *name; name++) {
        size_t key = 0;
        while (key < G_N_ELEMENTS(keys) && g_ascii_strcasecmp(*name, keys[key].name) != 0)
            key++;
        g_autofree char *text = g_key_file_get_value(file, DISPERSAL_GROUP, *name, NULL);
        double value = 0;
        if (key == G_N_ELEMENTS(keys))
            return fail(error, EINVAL, "[" DISPERSAL_GROUP "] has no key %s", *name);
        if (!text_parse_quantity(g_strstrip(text), &value, NULL) || value < 1 || value > keys[key].most ||
            value != floor(value))
            return fail(error, EINVAL, "[" DISPERSAL_GROUP "] %s: it must be a whole number from 1 to %.0f",
                        *name, keys[key].most);
        *keys[key].value = (size_t)value;
    }
    return (run->groups <= run->sites && run->sites > 1) ||
           fail(error, EINVAL, "[" DISPERSAL_GROUP "] needs two sites, and a site for each group");
}

static void say(const Run *run, const char *measure, double value, int decimals)
{
    g_string_append_printf(run->table, "| %s | %.*f |\n", measure, decimals, value);
    g_string_append_printf(run->csv, "\"%s\",%.*f\n", measure, decimals, value);
}

static void disperse(Run *run)
{
    Disperser *sites = arena_alloc(run->arena, run->sites * sizeof(Disperser));
    run->members = arena_alloc(run->arena, run->sites * sizeof(GossipMember));
    for (size_t i = 0; i < run->sites; i++) {
        sites[i] = (Disperser){
            arena_take(run->arena, g_strdup_printf("site-%zu", i)),
            arena_take(run->arena, g_strdup_printf("group-%zu", i * run->groups / run->sites)), 1};
        run->members[i] = (GossipMember){(uint32_t)i + 1, sites[i].group};
        g_ptr_array_add(run->readings, g_array_new(FALSE, FALSE, sizeof(Reading)));
    }
    Dispersion *dispersion = dispersion_new(sites, run->sites, (unsigned)run->precision);
    for (size_t i = 0; i < run->blocks; i++) {
        Reading reading = weather_draw(run->random);
        char cell[GEOHASH_MAX_LENGTH + 1];
        size_t site = 0;
        geohash_format(geohash_key(reading.lat, reading.lon), (unsigned)run->precision, cell);
        dispersion_rank(dispersion,
                        &(Dispersed){cell, reading.time, reading.time, reading.values, sizeof reading.values},
                        &site, 1);
        g_array_append_val(run->readings->pdata[site], reading);
    }
    dispersion_free(dispersion);
    double mean = 100.0 / (double)run->sites, squares = 0, least = 100, most = 0;
    for (size_t i = 0; i < run->sites; i++) {
        double share = 100.0 * ((GArray *)run->readings->pdata[i])->len / (double)run->blocks;
        squares += (share - mean) * (share - mean);
        least = MIN(least, share);
        most = MAX(most, share);
    }
    say(run, "Share of the data on a site, %: least", least, 3);
    say(run, "Share of the data on a site, %: most", most, 3);
    say(run, "Share of the data on a site, %: standard deviation", sqrt(squares / (double)run->sites), 3);
}

/* Without cell and time if `precision` is 0. */
static GBytes *make_graph(GBytes *before, const GArray *readings, size_t precision, size_t limit_bytes)
{
    PathLayout layout = weather_layout((unsigned)precision);
    g_autoptr(GraphBuilder) builder =
        graph_builder_new(limit_bytes, "cell,time,temperature,humidity,wind,snow");
    PathSet *set = paths_new(&layout);
    for (guint i = 0; i < readings->len; i++) {
        Path path = weather_path(&layout, &g_array_index(readings, Reading, i));
        g_array_append_val(set->paths, path);
    }
    if (before)
        graph_builder_add(builder, span_of_bytes(before), 0);
    graph_builder_take(builder, set);
    return graph_builder_finish(builder);
}

static double share_asked(const GPtrArray *graphs, const char *terms)
{
    g_autoptr(View) view = view_parse(terms, NULL);
    size_t asked = 0;
    for (guint i = 0; i < graphs->len; i++)
        asked += graph_may_hold(span_of_bytes(graphs->pdata[i]), 0, view);
    return 100.0 * (double)asked / graphs->len;
}

static void measure_graphs(const Run *run)
{
    g_autoptr(GPtrArray) graphs = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    double fine_bytes = 0, vertices = 0, bytes = 0, most = 0;
    for (size_t i = 0; i < run->sites; i++) {
        g_autoptr(GBytes) fine = make_graph(NULL, run->readings->pdata[i], 0, G_MAXINT);
        fine_bytes += (double)g_bytes_get_size(fine);
        vertices += (double)graph_count_vertices(span_of_bytes(fine));
        g_ptr_array_add(graphs, make_graph(NULL, run->readings->pdata[i], run->precision,
                                           gossip_part_limit((double)run->graph_memory, run->sites)));
        bytes += (double)g_bytes_get_size(graphs->pdata[i]);
    }
    say(run, "Graph of four features at fine ticks: MB", fine_bytes / MEGA, 2);
    say(run, "Graph of four features at fine ticks: millions of vertices", vertices / MEGA, 2);
    say(run, "Graph with cell and time too, within its limit: MB", bytes / MEGA, 2);
    for (int i = 0; i < QUERIES; i++) {
        Reading reading = weather_draw(run->random);
        char cell[GEOHASH_MAX_LENGTH + 1];
        geohash_format(geohash_key(reading.lat, reading.lon), (unsigned)run->precision, cell);
        g_autofree char *terms = g_strconcat("+geohash=", cell, NULL);
        double share = share_asked(graphs, terms);
        most = MAX(most, share);
    }
    say(run, "Sites asked, %: inside one cell, at most", most, 1);
    say(run, "Sites asked, %: above 320 K, anywhere", share_asked(graphs, "+temperature>320"), 1);
}

/* A second's readings, of the present, at the site's own places. */
static void store_more(const Run *run, Network *network, size_t site, GBytes **graph)
{
    const GArray *own = run->readings->pdata[site];
    g_autoptr(GArray) fresh = g_array_new(FALSE, FALSE, sizeof(Reading));
    for (size_t i = 0; own->len && i < run->inserts; i++) {
        const Reading *old = &g_array_index(own, Reading, g_rand_int(run->random) % own->len);
        Reading reading = weather_draw_at(run->random, old->lat, old->lon, DAY_US * 366 * WEATHER_YEARS);
        g_array_append_val(fresh, reading);
    }
    g_autoptr(GBytes) before = *graph;
    *graph = make_graph(before, fresh, run->precision, GOSSIP_MAX_PART_BYTES);
    gossip_publish(network->sites[site], *graph, 0, 0);
}

/* Only the busy sites' parts have paths, or every site would need the memory of a whole graph. Site 0 leads
 * them. */
static void measure_gossip(const Run *run)
{
    size_t busy = CLAMP(run->busy, 2, run->sites);
    g_autoptr(Network) network = network_new(run->members, run->sites);
    g_autoptr(GPtrArray) graphs = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    for (size_t i = 0; i < run->sites; i++) {
        g_ptr_array_add(graphs, i < busy ? make_graph(NULL, run->readings->pdata[i], run->precision,
                                                      GOSSIP_MAX_PART_BYTES)
                                         : g_bytes_new(NULL, 0));
        gossip_publish(network->sites[i], graphs->pdata[i], 0, 0);
    }
    network_settle(network, MAX_BEATS);
    network_beat(network);
    memset(network->note_bytes, 0, run->sites * sizeof(size_t));
    GBytes **last = (GBytes **)&graphs->pdata[busy - 1];
    for (int beat = 0; beat < BUSY_BEATS; beat++, network_beat(network))
        store_more(run, network, busy - 1, last);
    say(run, "Heartbeat of a site that stores, KB", (double)network->note_bytes[busy - 1] / 1e3, 1);
    for (int beat = 0; beat < BUSY_BEATS; beat++, network_beat(network))
        for (size_t i = 0; i < busy; i++)
            store_more(run, network, i, (GBytes **)&graphs->pdata[i]);
    say(run, "Heartbeat of a leader whose busy sites all store, KB", (double)network->note_bytes[0] / 1e3, 1);
    network_settle(network, MAX_BEATS);
    store_more(run, network, busy - 1, last);
    say(run, "Heartbeats until every graph is current: after a change", network_settle(network, MAX_BEATS),
        0);
    network->sides[0] = 1;
    store_more(run, network, busy - 1, last);
    say(run, "Heartbeats until every graph is current: if its leader is lost too",
        network_settle(network, MAX_BEATS), 0);
    network->sides[0] = 0;
    say(run, "Heartbeats until every graph is current: once that is back", network_settle(network, MAX_BEATS),
        0);
}

bool dispersal_run(GKeyFile *file, char **table, char **csv, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GPtrArray) readings = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    Run run = {.arena = arena, .readings = readings};
    if (!parse(file, &run, error))
        return false;
    g_autoptr(GRand) random = run.random = g_rand_new_with_seed((guint32)run.seed);
    run.table = g_string_new(NULL);
    run.csv = g_string_new("measure,value\n");
    g_string_printf(run.table, "## %zu blocks on %zu sites in %zu groups\n\n| Measure | Value |\n|---|--:|\n",
                    run.blocks, run.sites, run.groups);
    disperse(&run);
    measure_graphs(&run);
    measure_gossip(&run);
    *table = g_string_free(run.table, FALSE);
    *csv = g_string_free(run.csv, FALSE);
    return true;
}
