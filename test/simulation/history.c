/* The check is for linearizability: each call must seem to take effect at one moment between its start and
 * its return, in an order that the model allows. It goes through the starts and returns in time, and keeps
 * every possibility: a tree, with the set of open calls that have taken effect in it. When a call returns,
 * only the possibilities that include it are kept. If none is left, the product has broken a promise.
 *
 * A change that was not answered stays open until its client's next sync, and need not take effect.
 *
 * In a home, that holds for the station's calls. Any other client must see a tree that the station has had,
 * and no older one than anybody has seen before, unless the manager has lost commits since.
 *
 * docs/guarantees.md promises less in these cases, so they are left out:
 *
 *   - A client is away, by a lapse of its leases or a power cut, with changes that it has not synced. If it
 * is the area's only writer, others' reads do not count until its next sync. After a power cut, the tree may
 *     also be any that it has been since the last sync. With several writers, the late changes may conflict,
 *     and the check of the area ends there.
 *   - A read overlaps a change by the same client. Its cache learns of that change from the manager's reply,
 * and another client may see it sooner.
 *   - A read overlaps a change that was under way when a power cut took the manager's last commits. It may
 * have seen the change before that was lost. */
#include "test/simulation/history.h"

#include "test/simulation/run.h"
#include "test/simulation/scheduler.h"

#include <xxhash.h>

enum {
    MAX_OPEN_CALLS = 64,
    MAX_SHOWN_TREES = 4
};

typedef enum {
    SYNC,
    LAPSE,
    POWER_CUT,
    LOST_COMMITS
} IncidentKind;

typedef struct {
    IncidentKind kind;
    unsigned client;
    int64_t time_us;
    int64_t called_us; /* of a sync */
} Incident;

static GPtrArray *calls, *incidents;

static GPtrArray *new_list(void)
{
    return g_ptr_array_new_null_terminated(0, NULL, TRUE);
}

void history_start(void)
{
    calls = new_list();
    incidents = new_list();
}

Call *history_call(unsigned client, unsigned area, const Op *op)
{
    Call *call = g_memdup2(&(Call){client, area, *op, scheduler_tick_us(), NEVER}, sizeof(Call));
    call->op.code = UNANSWERED;
    g_ptr_array_add(calls, call);
    return call;
}

void history_return(Call *call)
{
    call->returned_us = scheduler_tick_us();
}

static void note(Incident incident)
{
    g_ptr_array_add(incidents, g_memdup2(&incident, sizeof(incident)));
}

void history_note_sync(unsigned client, int64_t called_us)
{
    note((Incident){SYNC, client, scheduler_tick_us(), called_us});
}

void history_note_lapse(unsigned client, int64_t time_us)
{
    note((Incident){LAPSE, client, time_us, 0});
}

/* Goes through a GPtrArray from new_list(). */
#define FOR_EACH(type, item, array)                                             \
    for (__typeof__(type) **at_##item = (void *)(array)->pdata, *(item) = NULL; \
         at_##item && ((item) = *at_##item); at_##item++)

void history_note_crash(unsigned client, bool power_cut)
{
    FOR_EACH (Call, call, calls)
        if (call->client == client && call->returned_us == NEVER)
            history_return(call);
    if (power_cut)
        note((Incident){POWER_CUT, client, scheduler_tick_us(), 0});
}

void history_note_lost_commits(void)
{
    note((Incident){LOST_COMMITS, 0, scheduler_tick_us(), 0});
}

/* When all that the client had done by `time_us` was known to be on the manager's disk. */
static int64_t synced_us(unsigned client, int64_t time_us)
{
    FOR_EACH (Incident, sync, incidents)
        if (sync->kind == SYNC && sync->client == client && sync->called_us > time_us)
            return sync->time_us;
    return NEVER;
}

/* The last time at which a call can take effect. */
static int64_t closed_us(const Call *call)
{
    return call->op.code == UNANSWERED ? synced_us(call->client, call->returned_us) : call->returned_us;
}

static bool overlaps(const Call *call, int64_t from_us, int64_t to_us)
{
    return call->called_us <= to_us && call->returned_us >= from_us;
}

/* Choosing what to check. */

typedef struct {
    unsigned number;
    GPtrArray *changes;
    GPtrArray *absences; /* lapses and power cuts of a client that had unsynced changes here */
    bool shared;         /* several clients have made changes */
    int64_t end_us;
} Area;

static bool has_unsynced_changes(const Area *area, unsigned client, int64_t time_us)
{
    FOR_EACH (Call, change, area->changes)
        if (change->client == client && change->called_us < time_us &&
            synced_us(client, change->returned_us) > time_us)
            return true;
    return false;
}

static Area survey(unsigned number)
{
    Area area = {number, new_list(), new_list(), false, NEVER};
    const Call *first = NULL;
    FOR_EACH (Call, call, calls) {
        if (call->area != number || call->op.verb >= LOOK_UP)
            continue;
        first = first ? first : call;
        area.shared |= call->client != first->client;
        if (op_changes(&call->op))
            g_ptr_array_add(area.changes, call);
    }
    FOR_EACH (Incident, incident, incidents) {
        if ((incident->kind != LAPSE && incident->kind != POWER_CUT) ||
            !has_unsynced_changes(&area, incident->client, incident->time_us))
            continue;
        g_ptr_array_add(area.absences, incident);
        if (area.shared)
            area.end_us = MIN(area.end_us, incident->time_us);
    }
    return area;
}

static bool may_have_been_lost(const Call *change)
{
    FOR_EACH (Incident, loss, incidents)
        if (loss->kind == LOST_COMMITS && change->called_us < loss->time_us &&
            loss->time_us < closed_us(change))
            return true;
    return false;
}

static bool counts(const Area *area, const Call *call)
{
    if (call->area != area->number || call->called_us >= area->end_us)
        return false;
    if (op_changes(&call->op))
        return true;
    if (call->op.code == UNANSWERED)
        return false;
    FOR_EACH (Incident, absence, area->absences)
        if (absence->client != call->client &&
            overlaps(call, absence->time_us, synced_us(absence->client, absence->time_us)))
            return false;
    FOR_EACH (Call, change, area->changes) {
        bool answered = change->op.code != UNANSWERED;
        if (overlaps(call, change->called_us, answered ? change->returned_us : closed_us(change)) &&
            (change->client == call->client || may_have_been_lost(change)))
            return false;
    }
    return true;
}

/* The search. */

typedef struct {
    Tree tree;
    uint64_t done; /* a bit for each open call that has taken effect */
} Possibility;

typedef struct {
    int64_t time_us;
    enum {
        OPEN,
        CLOSE,
        CLOSE_ELSEWHERE, /* a read of a home by another client than its station */
        ROLL_BACK
    } kind;
    const Call *call;
    const Incident *power_cut;
} Step;

/* The times of the first and the last step at which a tree was possible. */
typedef struct {
    int64_t first_us, last_us;
} Span;

/* A read has shown that the manager had the station's tree of `since_us`, or a later one. */
typedef struct {
    const Call *call;
    int64_t since_us;
} Sighting;

typedef struct {
    const Area *area;
    const Call *open[MAX_OPEN_CALLS];
    GHashTable *possible;
    GHashTable *past; /* every tree so far, as a Possibility with nothing done -> its Span */
    GPtrArray *sightings;
} Search;

static unsigned hash_possibility(const void *possibility)
{
    return (unsigned)XXH3_64bits(possibility, sizeof(Possibility));
}

static gboolean equal_possibilities(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(Possibility)) == 0;
}

static GHashTable *new_possibilities(void)
{
    return g_hash_table_new_full(hash_possibility, equal_possibilities, g_free, NULL);
}

static void add_possibility(GHashTable *set, const Possibility *possibility)
{
    g_hash_table_add(set, g_memdup2(possibility, sizeof(*possibility)));
}

static void add_to_past(Search *search, const Tree *tree, const Step *step)
{
    Possibility key = {.tree = *tree};
    Span *span = g_hash_table_lookup(search->past, &key);
    if (span)
        span->last_us = step->time_us;
    else
        g_hash_table_insert(search->past, g_memdup2(&key, sizeof(key)),
                            g_memdup2(&(Span){step->time_us, step->time_us}, sizeof(Span)));
}

/* Adds to `reached` all that can follow from `from` as open calls take effect. A read takes effect as soon as
 * it can, since that rules nothing out. */
static void explore(Search *search, Possibility from, const Step *step, GHashTable *reached)
{
    for (unsigned i = 0; i < MAX_OPEN_CALLS; i++)
        if (search->open[i] && !op_changes(&search->open[i]->op) &&
            tree_apply(&from.tree, &search->open[i]->op))
            from.done |= (uint64_t)1 << i;
    if (g_hash_table_contains(reached, &from))
        return;
    add_possibility(reached, &from);
    if (search->past)
        add_to_past(search, &from.tree, step);
    for (unsigned i = 0; i < MAX_OPEN_CALLS; i++) {
        if (!search->open[i] || !op_changes(&search->open[i]->op) || from.done >> i & 1)
            continue;
        Possibility next = {from.tree, from.done | (uint64_t)1 << i};
        if (tree_apply(&next.tree, &search->open[i]->op))
            explore(search, next, step, reached);
    }
}

static unsigned find_open(const Search *search, const Call *call)
{
    for (unsigned i = 0; i < MAX_OPEN_CALLS; i++)
        if (search->open[i] == call)
            return i;
    run_fail("more than %d calls are open at once", MAX_OPEN_CALLS);
}

static void describe_call(GString *text, const Call *call)
{
    g_autofree char *op = op_describe(&call->op);
    g_string_append_printf(text, "\n    %.6f to %.6f, client%u: %s", (double)call->called_us / SECOND_US,
                           (double)call->returned_us / SECOND_US, call->client, op);
}

G_GNUC_NORETURN static void report(const Search *search, const Call *call)
{
    GString *text = g_string_new(NULL);
    describe_call(text, call);
    g_string_append(text, "\nThese calls were open too:");
    for (unsigned i = 0; i < MAX_OPEN_CALLS; i++)
        if (search->open[i] && search->open[i] != call)
            describe_call(text, search->open[i]);
    g_string_append(text, "\nWithout them the tree was one of:");
    GList *possible = g_hash_table_get_keys(search->possible);
    for (unsigned i = 0; possible && i < MAX_SHOWN_TREES; i++, possible = possible->next)
        g_string_append_printf(text, "\n   %s", tree_describe(&((Possibility *)possible->data)->tree));
    run_fail("in area%u, no order of the calls explains this one:%s", search->area->number, text->str);
}

static GHashTable *explore_all(Search *search, const Step *step)
{
    GHashTable *reached = new_possibilities();
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, search->possible);
    for (void *possibility = NULL; g_hash_table_iter_next(&iterator, &possibility, NULL);)
        explore(search, *(Possibility *)possibility, step, reached);
    return reached;
}

static void close_call(Search *search, const Step *step)
{
    unsigned slot = find_open(search, step->call);
    g_autoptr(GHashTable) reached = explore_all(search, step);
    GHashTable *kept = new_possibilities();
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, reached);
    for (const Possibility *next = NULL; g_hash_table_iter_next(&iterator, (void **)&next, NULL);)
        if (next->done >> slot & 1 || step->call->op.code == UNANSWERED)
            add_possibility(kept, &(Possibility){next->tree, next->done & ~((uint64_t)1 << slot)});
    if (!g_hash_table_size(kept))
        report(search, step->call);
    g_hash_table_unref(search->possible);
    search->possible = kept;
    search->open[slot] = NULL;
}

static void roll_back(Search *search, const Step *step)
{
    int64_t durable_us = 0;
    FOR_EACH (Incident, sync, incidents)
        if (sync->kind == SYNC && sync->client == step->power_cut->client && sync->time_us < step->time_us)
            durable_us = MAX(durable_us, sync->called_us);
    g_hash_table_unref(explore_all(search, step));
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, search->past);
    const Span *span = NULL;
    for (void *possibility = NULL; g_hash_table_iter_next(&iterator, &possibility, (void **)&span);)
        if (span->last_us > durable_us)
            add_possibility(search->possible, possibility);
}

/* The time of the oldest tree that the manager can have had during a call. */
static int64_t oldest_visible_us(const Search *search, const Call *call)
{
    int64_t lost_us = 0, oldest_us = 0;
    FOR_EACH (Incident, loss, incidents)
        if (loss->kind == LOST_COMMITS && loss->time_us < call->returned_us)
            lost_us = loss->time_us;
    FOR_EACH (Sighting, sighting, search->sightings)
        if (sighting->call->called_us > lost_us && sighting->call->returned_us < call->called_us)
            oldest_us = MAX(oldest_us, sighting->since_us);
    return oldest_us;
}

static void close_elsewhere(Search *search, const Step *step)
{
    g_hash_table_unref(explore_all(search, step));
    int64_t oldest_us = oldest_visible_us(search, step->call);
    Sighting sighting = {step->call, NEVER};
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, search->past);
    const Span *span = NULL;
    for (Possibility *past = NULL; g_hash_table_iter_next(&iterator, (void **)&past, (void **)&span);)
        if (span->last_us >= oldest_us && tree_apply(&past->tree, &step->call->op))
            sighting.since_us = MIN(sighting.since_us, span->first_us);
    if (sighting.since_us == NEVER)
        report(search, step->call);
    g_ptr_array_add(search->sightings, g_memdup2(&sighting, sizeof(sighting)));
}

static int compare_steps(const void *a, const void *b)
{
    int64_t first = ((const Step *)a)->time_us, second = ((const Step *)b)->time_us;
    return (first > second) - (first < second);
}

void history_check(unsigned number, unsigned station, Verdict *verdict)
{
    Area area = survey(number);
    Search search = {.area = &area,
                     .possible = new_possibilities(),
                     .past = station == NO_CLIENT ? NULL : new_possibilities(),
                     .sightings = new_list()};
    GArray *steps = g_array_new(FALSE, FALSE, sizeof(Step));
    FOR_EACH (Call, call, calls) {
        verdict->calls += call->area == number;
        bool elsewhere = station != NO_CLIENT && call->client != station;
        if (elsewhere ? call->area != number || call->op.code == UNANSWERED : !counts(&area, call))
            continue;
        verdict->checked++;
        if (elsewhere)
            g_array_append_vals(steps, (&(Step){call->returned_us, CLOSE_ELSEWHERE, call, NULL}), 1);
        else
            g_array_append_vals(
                steps, (Step[]){{call->called_us, OPEN, call, NULL}, {closed_us(call), CLOSE, call, NULL}},
                2);
    }
    FOR_EACH (Incident, absence, area.absences) {
        if (absence->kind != POWER_CUT)
            continue;
        g_array_append_vals(steps, (&(Step){absence->time_us, ROLL_BACK, NULL, absence}), 1);
        search.past = search.past ? search.past : new_possibilities();
    }
    g_array_sort(steps, compare_steps);
    add_possibility(search.possible, &(Possibility){.tree = tree_new()});
    for (unsigned i = 0; i < steps->len && g_array_index(steps, Step, i).time_us < area.end_us; i++) {
        const Step *step = &g_array_index(steps, Step, i);
        if (step->kind == OPEN)
            search.open[find_open(&search, NULL)] = step->call;
        else if (step->kind == CLOSE)
            close_call(&search, step);
        else if (step->kind == CLOSE_ELSEWHERE)
            close_elsewhere(&search, step);
        else
            roll_back(&search, step);
    }
    verdict->conflicts |= area.end_us != NEVER;
}
