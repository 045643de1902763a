#include "sim/simulation.h"

#include "base/clock.h"
#include "placement/links.h"
#include "sim/strategy.h"

#include <math.h>

#define GIGABYTE 1e9
#define AT_MANAGER SIZE_MAX

enum {
    MAX_SITES_NAMED = 8
};

typedef struct {
    double used_bytes;
    double stored_at, analysed_at; /* when it will have done what it has been given */
    double sent_at;                /* when the writer beside it will have its link to itself again */
    double worked_seconds;
} Load;

typedef struct {
    const Scenario *scenario;
    Arena *arena;   /* for the results */
    double *traits; /* the first trait of every site, then the second */
    Load *loads;
    Offer *offers, *managers_offers;
    double *distances; /* from the writer */
    Portion *portions; /* for a job that stores, all is received */
    GRand *random;
} World;

static double *trait_of(const World *world, size_t trait)
{
    return world->traits + trait * world->scenario->site_count;
}

static void draw_sites(World *world)
{
    const Scenario *scenario = world->scenario;
    for (size_t i = 0; i < scenario->site_count; i++) {
        for (size_t trait = 0; trait < scenario->trait_count; trait++) {
            const Choices *choices = &scenario->sites[i].traits[trait];
            double *value = &trait_of(world, trait)[i];
            if (choices->count)
                *value = choices->values[g_rand_int_range(world->random, 0, (gint32)choices->count)];
            else if (trait == TRAIT_DISTANCE)
                *value = g_rand_double(world->random);
            else if (trait == TRAIT_FREE)
                *value = INFINITY;
            else
                *value = trait > TRAIT_COMPUTE ? trait_of(world, TRAIT_COMPUTE)[i] : 0;
        }
    }
}

/* Two sites are joined through the manager's network, so the slower of their links counts. */
static double link_from(const World *world, size_t writer, size_t site)
{
    const double *links = trait_of(world, TRAIT_LINK);
    Link known = site == writer ? LINK_NONE_TO_CROSS : (Link){.origin = LINK_GUESSED};
    return link_resolve(known, (Link){.rate = links[site]}, writer == AT_MANAGER ? 0 : links[writer]).rate;
}

static Offer offer_to(const World *world, const SimJob *job, size_t writer, size_t site)
{
    bool queues = world->scenario->queues;
    Load load = queues ? world->loads[site] : (Load){0};
    if (queues && writer != AT_MANAGER && writer != site)
        load.stored_at = fmax(load.stored_at, world->loads[writer].sent_at);
    double link = link_from(world, writer, site);
    double store_rate = fmin(link, trait_of(world, TRAIT_STORAGE)[site]);
    bool analyses = job->kind != KIND_PLACEMENT;
    return (Offer){.free_bytes = trait_of(world, TRAIT_FREE)[site] - load.used_bytes,
                   .backlog_bytes = fmax(load.stored_at - job->at_seconds, 0) * store_rate,
                   .store_rate = store_rate,
                   .compute_rate = analyses ? trait_of(world, job->trait)[site] : INFINITY,
                   .busy_seconds = analyses ? fmax(load.analysed_at - job->at_seconds, 0) : 0,
                   .link_rate = link};
}

static Question pose(const World *world, const Strategy *strategy, const SimJob *job, size_t writer)
{
    Question question = {world->offers,
                         trait_of(world, TRAIT_STORAGE),
                         world->distances,
                         world->scenario->site_count,
                         job->beta,
                         job->bytes,
                         world->random,
                         strategy,
                         world->managers_offers};
    const double *distances = trait_of(world, TRAIT_DISTANCE);
    for (size_t i = 0; i < question.count; i++) {
        world->offers[i] = offer_to(world, job, writer, i);
        world->managers_offers[i] =
            writer == AT_MANAGER ? world->offers[i] : offer_to(world, job, AT_MANAGER, i);
        world->distances[i] = writer == AT_MANAGER ? distances[i]
                              : i == writer        ? -1
                                                   : fabs(distances[i] - distances[writer]);
    }
    for (size_t i = 0; i < job->data_count; i++) {
        world->offers[job->data[i].site].held_bytes += job->data[i].bytes;
        question.bytes += job->data[i].bytes;
    }
    return question;
}

static bool decide(const World *world, const Strategy *strategy, const SimJob *job, size_t writer,
                   double *planning_us)
{
    Question question = pose(world, strategy, job, writer);
    Division division = {0};
    memset(world->portions, 0, question.count * sizeof(Portion));
    int64_t start_us = clock_now_us();
    bool found = job->kind == KIND_ANALYSIS ? strategy->analyse(&question, world->portions)
                                            : strategy->divide(&question, &division);
    *planning_us = (double)(clock_now_us() - start_us);
    for (size_t i = 0; i < division.count; i++)
        world->portions[division.sites[i]].received_bytes = division.bytes[i];
    return found;
}

/* Returns how long the job takes. */
static double carry_out(World *world, const SimJob *job, size_t writer)
{
    double sent_seconds = 0;
    double last = 0;
    for (size_t i = 0; i < world->scenario->site_count; i++)
        sent_seconds = fmax(sent_seconds, (world->offers[i].held_bytes - world->portions[i].kept_bytes) /
                                              world->offers[i].link_rate);
    for (size_t i = 0; i < world->scenario->site_count; i++) {
        const Offer *offer = &world->offers[i];
        Portion portion = world->portions[i];
        Load *load = &world->loads[i];
        if (portion.kept_bytes + portion.received_bytes <= 0)
            continue;
        double seconds = analysis_seconds(offer, portion, sent_seconds);
        load->used_bytes += job->kind == KIND_ANALYSIS ? 0 : portion.received_bytes;
        double stored_at = job->at_seconds + shares_store_seconds(offer, portion.received_bytes);
        /* A site takes from many writers at once, so one with a slow link holds it only for its share of the
         * time. */
        double taking_rate =
            writer == AT_MANAGER || writer == i ? offer->store_rate : world->managers_offers[i].store_rate;
        load->stored_at = writer == AT_MANAGER
                              ? stored_at
                              : fmax(load->stored_at, job->at_seconds) + portion.received_bytes / taking_rate;
        if (writer != AT_MANAGER && writer != i)
            world->loads[writer].sent_at = stored_at;
        load->analysed_at = job->kind == KIND_PLACEMENT ? load->analysed_at : job->at_seconds + seconds;
        load->worked_seconds += portion.received_bytes / offer->store_rate +
                                (portion.kept_bytes + portion.received_bytes) / offer->compute_rate;
        last = fmax(last, seconds);
    }
    return last;
}

static const char *describe(const World *world)
{
    Division largest = {0};
    size_t used = 0;
    for (size_t i = 0; i < world->scenario->site_count; i++) {
        double bytes = world->portions[i].kept_bytes + world->portions[i].received_bytes;
        used += bytes > 0;
        if (bytes > 0)
            shares_rank(&largest, MAX_SITES_NAMED, i, bytes);
    }
    GString *text = g_string_new(NULL);
    for (size_t i = 0; i < largest.count; i++) {
        g_string_append_printf(text, "%s%s", i ? "; " : "", world->scenario->sites[largest.sites[i]].name);
        if (used > 1)
            g_string_append_printf(text, " %.4g GB", largest.bytes[i] / GIGABYTE);
    }
    if (used > largest.count)
        g_string_append_printf(text, "; %zu more", used - largest.count);
    return arena_take(world->arena, g_string_free(text, FALSE));
}

static double variation(const World *world)
{
    double count = (double)world->scenario->site_count;
    double sum = 0;
    double squares = 0;
    for (size_t i = 0; i < world->scenario->site_count; i++) {
        sum += world->loads[i].worked_seconds;
        squares += world->loads[i].worked_seconds * world->loads[i].worked_seconds;
    }
    return sum > 0 ? sqrt(fmax(squares * count / (sum * sum) - 1, 0)) : 0;
}

static void run_jobs(World *world, const Strategy *strategy, Results *results)
{
    const Scenario *scenario = world->scenario;
    double makespan = 0;
    memset(world->loads, 0, scenario->site_count * sizeof(Load));
    for (size_t i = 0; i < scenario->job_count; i++) {
        const SimJob *job = &scenario->jobs[i];
        JobResult *result = &results->jobs[i];
        for (size_t turn = 0; turn < job->count; turn++) {
            double planning_us = 0;
            size_t writer = job->writer_count ? job->first_writer + turn % job->writer_count : AT_MANAGER;
            bool found = decide(world, strategy, job, writer, &planning_us);
            double seconds = found ? carry_out(world, job, writer) : INFINITY;
            if (!result->division)
                result->division = found ? describe(world) : "none";
            result->seconds += seconds / (double)(job->count * scenario->draws);
            result->planning_us += planning_us / (double)(job->count * scenario->draws);
            makespan = fmax(makespan, job->at_seconds + seconds);
        }
    }
    results->makespan_seconds += makespan / (double)scenario->draws;
    results->variation += variation(world) / (double)scenario->draws;
}

Results *simulation_run(const Scenario *scenario, Arena *arena)
{
    size_t count = scenario->site_count;
    g_autoptr(GRand) random = g_rand_new();
    World world = {scenario,
                   arena,
                   arena_alloc(arena, scenario->trait_count * count * sizeof(double)),
                   arena_alloc(arena, count * sizeof(Load)),
                   arena_alloc(arena, count * sizeof(Offer)),
                   arena_alloc(arena, count * sizeof(Offer)),
                   arena_alloc(arena, count * sizeof(double)),
                   arena_alloc(arena, count * sizeof(Portion)),
                   random};
    Results *results = arena_alloc(arena, scenario->strategy_count * sizeof(Results));
    for (size_t i = 0; i < scenario->strategy_count; i++)
        results[i].jobs = arena_alloc(arena, scenario->job_count * sizeof(JobResult));
    for (guint32 draw = 0; draw < scenario->draws; draw++) {
        g_rand_set_seed_array(random, (guint32[]){(guint32)scenario->seed, draw}, 2);
        draw_sites(&world);
        for (size_t i = 0; i < scenario->strategy_count; i++) {
            /* So that adding a strategy does not change what the others draw. */
            g_rand_set_seed_array(random, (guint32[]){(guint32)scenario->seed, draw, 0}, 3);
            run_jobs(&world, scenario->strategies[i], &results[i]);
        }
    }
    return results;
}
