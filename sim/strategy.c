#include "sim/strategy.h"

#include "base/error.h"
#include "placement/baseline.h"

#include <math.h>

#define UNLIMITED_RATE 1e24

static bool divide_by_jrap(const Question *question, Division *division)
{
    return shares_divide(question->offers, question->count, question->bytes, question->beta, 1, division);
}

static bool divide_by_managers_links(const Question *question, Division *division)
{
    return shares_divide(question->managers_offers, question->count, question->bytes, question->beta, 1,
                         division);
}

static bool divide_by_algorithm_1(const Question *question, Division *division)
{
    return baseline_divide(question->offers, question->count, question->bytes, question->beta, division);
}

/* JRAP, told that the other resources have no limit. */
static bool divide_by_some(const Question *question, Division *division)
{
    const Strategy *strategy = question->strategy;
    g_autofree Offer *offers = g_memdup2(question->offers, question->count * sizeof(Offer));
    for (size_t i = 0; i < question->count; i++) {
        offers[i].store_rate = fmin(strategy->storage ? question->storage_rates[i] : UNLIMITED_RATE,
                                    strategy->link ? offers[i].link_rate : UNLIMITED_RATE);
        if (!strategy->compute && offers[i].compute_rate > 0) {
            offers[i].compute_rate = INFINITY;
            offers[i].busy_seconds = 0;
        }
    }
    return shares_divide(offers, question->count, question->bytes, question->beta, 1, division);
}

/* Gives equal shares to the `count` sites with the room that have the least `ranks`, or to random ones. */
static bool divide_equally(const Question *question, size_t count, const double *ranks, Division *division)
{
    *division = (Division){0};
    for (size_t i = 0; i < question->count; i++)
        if (question->offers[i].compute_rate > 0 &&
            question->offers[i].free_bytes >= question->bytes / (double)count)
            shares_rank(division, count, i, ranks ? -ranks[i] : g_rand_double(question->random));
    for (size_t i = 0; i < division->count; i++)
        division->bytes[i] = question->bytes / (double)count;
    return division->count == count;
}

static bool divide_to_nearest(const Question *question, Division *division)
{
    return divide_equally(question, 1, question->distances, division);
}

static bool divide_to_any(const Question *question, Division *division)
{
    return divide_equally(question, 1, NULL, division);
}

static bool divide_among_any(const Question *question, Division *division)
{
    return divide_equally(question, question->beta, NULL, division);
}

static bool analyse_by_jrap(const Question *question, Portion *portions)
{
    return isfinite(
        analysis_plan(&(Analysis){question->offers, question->count, question->beta, 0}, portions));
}

static bool analyse_in_place(const Question *question, Portion *portions)
{
    return isfinite(analysis_plan_in_place(&(Analysis){question->offers, question->count, 0, 0}, portions));
}

/* Evens out the data among the `count` sites that hold most. */
static bool analyse_on_holders(const Question *question, size_t count, Portion *portions)
{
    Division holders = {0};
    for (size_t i = 0; i < question->count; i++) {
        portions[i] = (Portion){0};
        if (question->offers[i].held_bytes > 0 && question->offers[i].compute_rate > 0)
            shares_rank(&holders, count, i, question->offers[i].held_bytes);
    }
    for (size_t i = 0; i < holders.count; i++) {
        double share = question->bytes / (double)holders.count;
        portions[holders.sites[i]] =
            (Portion){fmin(share, holders.bytes[i]), fmax(share - holders.bytes[i], 0)};
    }
    return holders.count;
}

static bool analyse_on_largest(const Question *question, Portion *portions)
{
    return analyse_on_holders(question, 1, portions);
}

static bool analyse_equally(const Question *question, Portion *portions)
{
    return analyse_on_holders(question, question->beta ? question->beta : MAX_BETA, portions);
}

static const Strategy strategies[] = {
    {.name = "jrap", .divide = divide_by_jrap, .analyse = analyse_by_jrap},
    {.name = "algorithm1", .divide = divide_by_algorithm_1},
    {.name = "manager-link", .divide = divide_by_managers_links},
    {"storage+link", divide_by_some, .storage = true, .link = true},
    {"storage+compute", divide_by_some, .storage = true, .compute = true},
    {"compute+link", divide_by_some, .link = true, .compute = true},
    {"storage", divide_by_some, .storage = true},
    {"compute", divide_by_some, .compute = true},
    {"link", divide_by_some, .link = true},
    {.name = "nearest", .divide = divide_to_nearest, .analyse = analyse_on_largest},
    {.name = "equal", .divide = divide_among_any, .analyse = analyse_equally},
    {.name = "random", .divide = divide_to_any},
    {.name = "in-place", .analyse = analyse_in_place},
};

const Strategy *strategy_find(const char *name, GError **error)
{
    g_autoptr(GString) names = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(strategies); i++) {
        if (g_ascii_strcasecmp(name, strategies[i].name) == 0)
            return &strategies[i];
        g_string_append_printf(names, "%s%s", i ? ", " : "", strategies[i].name);
    }
    error_set(error, EINVAL, "'%s' is none of %s", name, names->str);
    return NULL;
}
