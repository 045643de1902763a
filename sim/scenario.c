#include "sim/scenario.h"

#include "base/error.h"
#include "base/keyfile.h"
#include "base/text.h"
#include "sim/strategy.h"

#define APP_PREFIX "compute."
/* Of sites, jobs, strategies and draws multiplied together: about a minute. */
#define MAX_WORK 1e9

enum {
    MAX_SITES = 100000,
    MAX_JOBS = 100,
    MAX_REPEATS = 100000,
    MAX_APPS = 16
};

typedef struct {
    GKeyFile *file;
    Scenario *scenario;
    Arena *arena;
    const char *apps[MAX_APPS];
    size_t app_count;
    GHashTable *site_numbers; /* name -> 1 + index */
    /* Of the group that is being read. */
    Choices *traits;
    size_t count;
    SimJob job;
} Parser;

static char **split(Parser *parser, const char *list)
{
    g_auto(GStrv) items = g_strsplit(list, ",", -1);
    char **copy = (char **)arena_alloc(parser->arena, (g_strv_length(items) + 1) * sizeof(char *));
    for (size_t i = 0; items[i]; i++)
        copy[i] = arena_text(parser->arena, g_strstrip(items[i]));
    return copy;
}

static bool parse_count(const char *value, size_t least, size_t most, size_t *count, GError **error)
{
    guint64 number = 0;
    bool valid = g_ascii_string_to_unsigned(value, 10, least, most, &number, NULL);
    *count = number;
    return valid || fail(error, EINVAL, "it must be a whole number from %zu to %zu", least, most);
}

static bool parse_word(const char *value, const char *const *words, size_t *index, GError **error)
{
    for (*index = 0; words[*index]; ++*index)
        if (g_ascii_strcasecmp(value, words[*index]) == 0)
            return true;
    g_autofree char *list = g_strjoinv(" or ", (char **)words);
    return fail(error, EINVAL, "it must be %s", list);
}

static bool parse_setting(Parser *parser, const char *key, const char *value, GError **error)
{
    Scenario *scenario = parser->scenario;
    size_t index = 0;
    if (g_str_equal(key, "title")) {
        scenario->title = arena_take(parser->arena, text_printable(value));
        return true;
    }
    if (g_str_equal(key, "draws"))
        return parse_count(value, 1, MAX_REPEATS, &scenario->draws, error);
    if (g_str_equal(key, "seed"))
        return parse_count(value, 0, G_MAXINT32, &scenario->seed, error);
    if (g_str_equal(key, "queues")) {
        bool valid = parse_word(value, (const char *[]){"no", "yes", NULL}, &index, error);
        scenario->queues = index;
        return valid;
    }
    if (!g_str_equal(key, "strategies"))
        return fail(error, EINVAL, "the keys are title, strategies, queues, draws and seed");
    scenario->strategies = NULL;
    scenario->strategy_count = 0;
    for (char **name = split(parser, value); *name; name++) {
        const Strategy *strategy = strategy_find(*name, error);
        if (!strategy)
            return false;
        ARENA_APPEND(parser->arena, scenario->strategies, scenario->strategy_count, strategy);
    }
    return true;
}

static size_t find_app(const Parser *parser, const char *name)
{
    size_t index = 0;
    while (index < parser->app_count && !g_str_equal(parser->apps[index], name))
        index++;
    return index;
}

static bool parse_trait(Parser *parser, const char *key, const char *value, GError **error)
{
    size_t trait = 0;
    if (g_str_equal(key, "count"))
        return parse_count(value, 1, MAX_SITES, &parser->count, error);
    if (g_str_has_prefix(key, APP_PREFIX)) {
        size_t app = find_app(parser, key + strlen(APP_PREFIX));
        if (app == MAX_APPS)
            return fail(error, EINVAL, "at most %d apps may have rates", MAX_APPS);
        parser->apps[app] = arena_text(parser->arena, key + strlen(APP_PREFIX));
        parser->app_count = MAX(parser->app_count, app + 1);
        trait = TRAIT_COMPUTE + 1 + app;
    } else if (!parse_word(key, (const char *[]){"free", "storage", "link", "distance", "compute", NULL},
                           &trait, NULL)) {
        return fail(error, EINVAL,
                    "the keys are count, free, storage, link, distance, compute and compute.APP");
    }
    Choices *choices = &parser->traits[trait];
    *choices = (Choices){0};
    for (char **item = split(parser, value); *item; item++) {
        double number = 0;
        if (!text_parse_quantity(*item, &number, error))
            return false;
        if (number < 1 && (trait == TRAIT_STORAGE || trait == TRAIT_LINK))
            return fail(error, EINVAL, "it must be 1 or more");
        ARENA_APPEND(parser->arena, choices->values, choices->count, number);
    }
    return true;
}

static bool parse_data(Parser *parser, const char *value, GError **error)
{
    SimJob *job = &parser->job;
    for (char **item = split(parser, value); *item; item++) {
        char *colon = strchr(*item, ':');
        if (colon)
            *colon = '\0';
        size_t number = GPOINTER_TO_SIZE(g_hash_table_lookup(parser->site_numbers, g_strchomp(*item)));
        Holding holding = {.site = number - 1};
        if (!colon || !number)
            return fail(error, EINVAL, "'%s' is not of the form SITE:BYTES, with a site that is given above",
                        *item);
        if (!text_parse_quantity(g_strchug(colon + 1), &holding.bytes, error))
            return false;
        ARENA_APPEND(parser->arena, job->data, job->data_count, holding);
    }
    return true;
}

/* A site, or all those of a group that has a count. */
static bool parse_writers(Parser *parser, const char *name, GError **error)
{
    const Scenario *scenario = parser->scenario;
    g_autofree char *first = g_strconcat(name, "1", NULL);
    size_t single = GPOINTER_TO_SIZE(g_hash_table_lookup(parser->site_numbers, name));
    size_t number = single ? single : GPOINTER_TO_SIZE(g_hash_table_lookup(parser->site_numbers, first));
    if (!number)
        return fail(error, EINVAL, "'%s' is not a site or a group of sites that is given above", name);
    size_t end = number;
    while (!single && end < scenario->site_count &&
           scenario->sites[end].traits == scenario->sites[number - 1].traits)
        end++;
    parser->job.first_writer = number - 1;
    parser->job.writer_count = end - parser->job.first_writer;
    return true;
}

static bool parse_job_key(Parser *parser, const char *key, const char *value, GError **error)
{
    SimJob *job = &parser->job;
    size_t index = 0;
    if (g_str_equal(key, "kind")) {
        bool valid =
            parse_word(value, (const char *[]){"end-to-end", "placement", "analysis", NULL}, &index, error);
        job->kind = (JobKind)index;
        return valid;
    }
    if (g_str_equal(key, "app")) {
        job->trait = TRAIT_COMPUTE + 1 + find_app(parser, value);
        return find_app(parser, value) < parser->app_count ||
               fail(error, EINVAL, "no site above has " APP_PREFIX "%s", value);
    }
    if (g_str_equal(key, "size"))
        return text_parse_quantity(value, &job->bytes, error);
    if (g_str_equal(key, "at"))
        return text_parse_duration(value, &job->at_seconds, error);
    if (g_str_equal(key, "beta"))
        return parse_count(value, 1, MAX_BETA, &job->beta, error);
    if (g_str_equal(key, "count"))
        return parse_count(value, 1, MAX_REPEATS, &job->count, error);
    if (g_str_equal(key, "from"))
        return parse_writers(parser, value, error);
    return g_str_equal(key, "data")
               ? parse_data(parser, value, error)
               : fail(error, EINVAL, "the keys are kind, app, size, data, from, beta, at and count");
}

static bool parse_keys(Parser *parser, const char *group,
                       bool (*parse)(Parser *parser, const char *key, const char *value, GError **error),
                       GError **error)
{
    g_auto(GStrv) keys = g_key_file_get_keys(parser->file, group, NULL, NULL);
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    for (char **key = keys; *key; key++) {
        g_autofree char *value = g_key_file_get_value(parser->file, group, *key, NULL);
        if (!g_hash_table_add(seen, *key))
            return fail(error, EINVAL, "%s is given twice", *key);
        if (!parse(parser, *key, value, error))
            return fail_prefix(error, "%s", *key);
    }
    return true;
}

static bool add_sites(Parser *parser, const char *group, const char *name, GError **error)
{
    Scenario *scenario = parser->scenario;
    parser->traits = arena_alloc(parser->arena, (TRAIT_COMPUTE + 1 + MAX_APPS) * sizeof(Choices));
    parser->count = 0;
    if (!text_check_name(name, error) || !parse_keys(parser, group, parse_trait, error))
        return false;
    if (!parser->traits[TRAIT_STORAGE].count || !parser->traits[TRAIT_LINK].count)
        return fail(error, EINVAL, "a site needs storage and link");
    for (size_t i = 0; i < MAX(parser->count, 1); i++) {
        char *own =
            arena_take(parser->arena, parser->count ? g_strdup_printf("%s%zu", name, i + 1) : g_strdup(name));
        ARENA_APPEND(parser->arena, scenario->sites, scenario->site_count, ((SimSite){own, parser->traits}));
        if (!g_hash_table_insert(parser->site_numbers, own, GSIZE_TO_POINTER(scenario->site_count)))
            return fail(error, EINVAL, "there are two sites named %s", own);
    }
    return scenario->site_count <= MAX_SITES ||
           fail(error, EINVAL, "there may be at most %d sites", MAX_SITES);
}

static bool add_job(Parser *parser, const char *group, const char *name, GError **error)
{
    Scenario *scenario = parser->scenario;
    SimJob *job = &parser->job;
    *job = (SimJob){.name = arena_text(parser->arena, name), .trait = TRAIT_COMPUTE, .count = 1};
    if (!text_check_name(name, error) || !parse_keys(parser, group, parse_job_key, error))
        return false;
    bool analysis = job->kind == KIND_ANALYSIS;
    if (analysis ? !job->data_count || job->bytes > 0 : job->data_count || job->bytes < MAX_BETA)
        return fail(error, EINVAL, "an analysis needs data, and another job a size of %d bytes or more",
                    MAX_BETA);
    if (job->writer_count && (analysis || job->beta > 1))
        return fail(error, EINVAL, "from is only for a job that stores on one site");
    if (job->beta > scenario->site_count)
        return fail(error, EINVAL, "beta is %zu, but the number of sites above is %zu", job->beta,
                    scenario->site_count);
    if (scenario->job_count && job->at_seconds < scenario->jobs[scenario->job_count - 1].at_seconds)
        return fail(error, EINVAL, "jobs must be in order of their time");
    job->beta = job->beta || analysis ? job->beta : 1;
    ARENA_APPEND(parser->arena, scenario->jobs, scenario->job_count, *job);
    return scenario->job_count <= MAX_JOBS || fail(error, EINVAL, "there may be at most %d jobs", MAX_JOBS);
}

static bool parse_group(Parser *parser, const char *group, GError **error)
{
    if (g_str_has_prefix(group, "site "))
        return add_sites(parser, group, group + strlen("site "), error);
    if (g_str_has_prefix(group, "job "))
        return add_job(parser, group, group + strlen("job "), error);
    if (g_str_equal(group, "scenario"))
        return parse_keys(parser, group, parse_setting, error);
    return g_str_equal(group, KEYFILE_GROUP) ||
           fail(error, EINVAL, "the groups are [scenario], [site NAME] and [job NAME]");
}

static bool check_whole(const Scenario *scenario, GError **error)
{
    double work = 0;
    if (!scenario->job_count || !scenario->site_count || !scenario->strategy_count)
        return fail(error, EINVAL, "it needs a site, a job, and strategies in [scenario]");
    for (const SimJob *job = scenario->jobs; job < scenario->jobs + scenario->job_count; job++) {
        /* A plan halves its time some hundred times, over the chosen sites or for an analysis over all. */
        size_t looks = 100 * (job->beta + 1) * (job->kind == KIND_ANALYSIS ? scenario->site_count : 1);
        work += (double)job->count * (double)(scenario->site_count + looks);
        for (size_t i = 0; i < scenario->strategy_count; i++)
            if (job->kind == KIND_ANALYSIS ? !scenario->strategies[i]->analyse
                                           : !scenario->strategies[i]->divide)
                return fail(error, EINVAL, "[job %s]: the strategy %s is not for its kind", job->name,
                            scenario->strategies[i]->name);
    }
    work *= (double)scenario->strategy_count * (double)scenario->draws;
    return work <= MAX_WORK ||
           fail(error, EINVAL, "it is too large: use fewer sites, jobs, strategies or draws");
}

bool scenario_parse(GKeyFile *file, Scenario *scenario, Arena *arena, GError **error)
{
    g_autoptr(GHashTable) site_numbers = g_hash_table_new(g_str_hash, g_str_equal);
    g_auto(GStrv) groups = g_key_file_get_groups(file, NULL);
    Parser parser = {.file = file, .scenario = scenario, .arena = arena, .site_numbers = site_numbers};
    *scenario = (Scenario){.title = "A scenario", .draws = 1, .seed = 1};
    for (char **group = groups; *group; group++)
        if (!parse_group(&parser, *group, error))
            return fail_prefix(error, "[%s]", *group);
    scenario->trait_count = TRAIT_COMPUTE + 1 + parser.app_count;
    return check_whole(scenario, error);
}
