#include "mdm/replication/mover.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/schema.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/namespace/change.h"
#include "mdm/sites/sites.h"

#define RETRY_US (20 * MILLISECOND_US)

enum {
    MAX_STEPS = 64,
    MAX_ROUTES_AT_ONCE = 4
};

struct Mover {
    Manager *manager;
    GMutex lock;
    GCond released;
    GHashTable *claimed; /* objects */
    GArray *fenced;      /* of inode numbers, once for each errand */
};

/* One errand, under way. */
typedef struct {
    Errand *errand;
    bool finished, fenced;
    unsigned steps;
    int64_t deadline_us;
    GError *setback; /* why a site was avoided, which explains more than that no site is left */

    /* Of the present step. */
    ObjectInfo object;
    Step step;
    const ReplicaInfo *source;
    Atlas__CopyItem *item;
    int64_t copy_mtime_ns;
    GError *error;
    bool ready;     /* to be recorded */
    bool blameless; /* the error is the manager's own, not a site's */
} Move;

typedef struct {
    Manager *manager;
    const Orders *orders;
    Move *moves;
    size_t count;
    Arena *arena;
    uint64_t carried_bytes;
} Run;

/* The copies from one site to another. */
typedef struct {
    const Run *run;
    uint32_t from, to;
    Atlas__CopyRequest *request;
    Move **moves;
    uint64_t carried_bytes;
} Route;

#define LOCK(mover) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(mover)->lock)
#define FOR_EACH_MOVE(run) for (Move *move = (run)->moves; move < (run)->moves + (run)->count; move++)

Mover *mover_new(Manager *manager)
{
    Mover *mover = g_new(Mover, 1);
    *mover = (Mover){.manager = manager,
                     .claimed = g_hash_table_new(g_int64_hash, g_int64_equal),
                     .fenced = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
    return mover;
}

static unsigned find_fence(const Mover *mover, uint64_t ino)
{
    unsigned i = 0;
    while (i < mover->fenced->len && g_array_index(mover->fenced, uint64_t, i) != ino)
        i++;
    return i;
}

bool mover_is_fenced(Mover *mover, uint64_t ino)
{
    LOCK(mover);
    return find_fence(mover, ino) < mover->fenced->len;
}

static void claim(Mover *mover, Errand *errands, size_t count)
{
    LOCK(mover);
    for (size_t free = 0; free < count;) {
        if (g_hash_table_contains(mover->claimed, &errands[free++].object)) {
            g_cond_wait(&mover->released, &mover->lock);
            free = 0;
        }
    }
    for (size_t i = 0; i < count; i++)
        g_hash_table_add(mover->claimed, &errands[i].object);
}

/* Takes over the error. */
static void finish(Mover *mover, Move *move, GError *error)
{
    move->finished = true;
    move->errand->error = error;
    g_clear_error(&move->setback);
    LOCK(mover);
    if (move->fenced)
        g_array_remove_index_fast(mover->fenced, find_fence(mover, move->errand->ino));
    g_hash_table_remove(mover->claimed, &move->errand->object);
    g_cond_broadcast(&mover->released);
}

static bool is_going(const Move *move)
{
    return !move->finished && !move->error;
}

static bool choose_source(const Run *run, Move *move)
{
    const Errand *errand = move->errand;
    g_autoptr(GError) cause = NULL;
    double fastest = -1;
    for (const ReplicaInfo *replica = move->object.live;
         replica < move->object.live + move->object.live_count; replica++) {
        if (ids_contain(errand->avoid, errand->avoid_count, replica->site) ||
            !sites_check_serving(run->manager->sites, replica->site, cause ? NULL : &cause))
            continue;
        double bandwidth =
            sites_get(run->manager->sites, replica->site, run->arena)->resources->link_bandwidth;
        move->source = bandwidth > fastest ? replica : move->source;
        fastest = MAX(fastest, bandwidth);
    }
    if (move->source || (cause && !error_move(&move->error, &cause)))
        return move->source;
    return objects_check_live(&move->object, &move->error) && fail(&move->error, EIO, "no site can give it");
}

/* After a failure of the store nothing is concluded, since an object that cannot be read looks removed. */
static void plan(const Run *run, Store *store, Move *move)
{
    Mover *mover = run->manager->mover;
    if (!objects_load(store, move->errand->object, &move->object, run->arena)) {
        if (!store_failed(store))
            finish(mover, move, NULL);
        return;
    }
    move->errand->ino = move->object.ino;
    Situation situation = {run->manager, store, run->orders, move->errand, &move->object, run->arena};
    bool possible = run->orders->goal(&situation, &move->step, &move->error) &&
                    (!move->step.to || choose_source(run, move));
    if (store_failed(store)) {
        g_clear_error(&move->error);
    } else if (!possible) {
        finish(mover, move, move->setback ? g_steal_pointer(&move->setback) : g_steal_pointer(&move->error));
        g_clear_error(&move->error);
    } else if (!move->step.to && !move->step.drop && !move->step.tidy) {
        finish(mover, move, NULL);
    } else if (move->object.being_written) {
        error_set(&move->error, ETXTBSY, "it is open for writing");
    } else if (move->step.to && move->object.checksum.len) {
        Atlas__CopyItem *item = move->item = MESSAGE_NEW(run->arena, copy_item);
        item->from_path = move->source->path;
        item->checksum = move->object.checksum;
        item->to = MESSAGE_NEW(run->arena, stored_object);
        item->to->label = exams_label(
            store, &move->object, move->object.pack ? replica_new_pack_tag() : replica_new_tag(), run->arena);
        item->to->path = objects_path(bytes_of(""), move->object.id, item->to->label->tag, run->arena);
        item->to->size = move->object.size;
        sites_add_backlog(run->manager->sites, move->step.to, move->object.stored_bytes);
    }
}

static bool plan_all(Store *store, void *context, GError **error)
{
    (void)error;
    const Run *run = context;
    FOR_EACH_MOVE (run) {
        if (!move->finished)
            plan(run, store, move);
        if (is_going(move) && move->step.to && run->orders->transfer)
            transfer_reveal(run->orders->transfer);
    }
    return true;
}

/* Runs exams, each for the move beside it in `owners`. Damage only changes what is to be done next. */
static void examine(const Run *run, GArray *exams, GPtrArray *owners)
{
    exams_run(run->manager, exams, run->orders->rate);
    for (unsigned i = 0; i < exams->len; i++) {
        Move *move = owners->pdata[i];
        Exam *exam = &g_array_index(exams, Exam, i);
        move->ready &= !exam->error;
        bool changed_plans =
            error_is(exam->error, EBADMSG) || (error_is(exam->error, ESTALE) && exam->object.live_count > 1);
        if (changed_plans)
            g_clear_error(&move->setback);
        if (exam->error && (changed_plans || !move->error))
            error_move(changed_plans ? &move->setback : &move->error, &exam->error);
    }
}

static void seal_and_verify(const Run *run)
{
    g_autoptr(GArray) exams = exams_new();
    g_autoptr(GPtrArray) owners = g_ptr_array_new();
    FOR_EACH_MOVE (run) {
        if (!is_going(move) || move->item)
            continue;
        move->ready = move->step.tidy || (!move->step.to && move->object.checksum.len);
        for (const ReplicaInfo *replica = move->object.live;
             !move->step.tidy && replica < move->object.live + move->object.live_count; replica++) {
            if (move->object.checksum.len &&
                (replica->tag == move->step.drop ||
                 sites_standing(run->manager->sites, replica->site) != STANDING_GOOD))
                continue;
            exams_add(exams, &move->object, replica, EXAM_VERIFY);
            g_ptr_array_add(owners, move);
            move->source = replica;
        }
        move->ready &= move->step.tidy || move->source;
    }
    examine(run, exams, owners);
}

static bool record_copying(Store *store, void *context, GError **error)
{
    const Run *run = context;
    FOR_EACH_MOVE (run)
        if (!move->finished && move->item)
            store_run(store,
                      "INSERT INTO replica(object, tag, site, state, stands_for) VALUES(?1, ?2, "
                      "?3, " REPLICA_COPYING ", NULLIF(?4, 0))",
                      INT(move->object.id), INT(move->item->to->label->tag), INT(move->step.to),
                      INT(move->step.stands_for));
    return fault_pass("move.recording", error);
}

static bool take_progress(const void *message, void *context, GError **error)
{
    const Atlas__CopyProgress *progress = message;
    Route *route = context;
    const Orders *orders = route->run->orders;
    route->carried_bytes += progress->bytes;
    if (orders->transfer)
        transfer_carry(orders->transfer, route->from, route->to, progress->bytes);
    for (size_t i = 0; i < MIN(progress->n_outcomes, route->request->n_items); i++) {
        const Atlas__Sealed *outcome = progress->outcomes[i];
        Move *move = route->moves[i];
        move->ready = !outcome->code;
        move->copy_mtime_ns = outcome->mtime_ns;
        if (outcome->code && !move->error)
            error_set(&move->error, outcome->code, "%s", outcome->message);
    }
    return !orders->progress || orders->progress(orders->watcher, progress->bytes) ||
           fail_code(error, ECANCELED);
}

static void follow_route(void *item)
{
    Route *route = item;
    g_autoptr(GError) error = NULL;
    if (fault_pass("move.recorded", &error) && sites_stream(route->run->manager->sites, route->to, "Copy",
                                                            route->request, take_progress, route, &error))
        error_set(&error, EIO, "the site's answer is malformed");
    /* ENOTCONN is kept for a source that the target cannot reach. */
    for (size_t i = 0; i < route->request->n_items; i++)
        if (!route->moves[i]->ready && !route->moves[i]->error)
            error_set(&route->moves[i]->error, rpc_unanswered(error) ? EIO : error_code(error), "%s",
                      error->message);
}

static void add_to_route(const Run *run, GArray *routes, Move *move)
{
    Route *route = (Route *)routes->data;
    Route *end = route + routes->len;
    while (route < end && (route->from != move->source->site || route->to != move->step.to))
        route++;
    if (route == end) {
        const Atlas__SiteStatus *from = sites_get(run->manager->sites, move->source->site, run->arena);
        g_array_append_vals(
            routes, &(Route){run, from->id, move->step.to, MESSAGE_NEW(run->arena, copy_request), NULL, 0},
            1);
        route = &g_array_index(routes, Route, routes->len - 1);
        route->request->from_site = from->name;
        route->request->from_address = from->report->http_address;
        route->request->rate = run->orders->rate;
    }
    size_t count = route->request->n_items;
    ARENA_APPEND(run->arena, route->moves, count, move);
    MESSAGE_APPEND(run->arena, route->request, items, move->item);
}

static bool copy(Run *run, GError **error)
{
    g_autoptr(GArray) routes = g_array_sized_new(FALSE, FALSE, sizeof(Route), 1);
    FOR_EACH_MOVE (run)
        if (!move->finished && move->item)
            add_to_route(run, routes, move);
    if (!routes->len)
        return true;
    if (!catalog_write(run->manager->catalog, record_copying, run, DURABLY, error))
        return false;
    parallel_each(follow_route, routes->data, routes->len, sizeof(Route),
                  run->orders->rate > 0 ? 1 : MAX_ROUTES_AT_ONCE);
    for (unsigned i = 0; i < routes->len; i++)
        run->carried_bytes += g_array_index(routes, Route, i).carried_bytes;
    return fault_pass("move.copied", error);
}

static bool has_state(Store *store, const Move *move, uint32_t tag, const char *state)
{
    return store_number(store, "SELECT state = ?3 FROM replica WHERE object = ?1 AND tag = ?2",
                        INT(move->object.id), INT(tag), CODE(state));
}

static bool record_step(Change *change, const Move *move)
{
    Store *store = change->store;
    Value object = INT(move->object.id);
    uint32_t kept = move->item ? move->item->to->label->tag : 0;
    if (!objects_unchanged(store, &move->object) && !fault_omits("move.generation"))
        return false;
    if (move->step.tidy) {
        store_run(store,
                  "UPDATE replica SET state = " REPLICA_RETIRED
                  ", generation = NULL WHERE object = ?1 AND state IN (" REPLICA_SPENT_STATES
                  ") AND EXISTS(SELECT 1 FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE ")",
                  object);
        return true;
    }
    if (kept ? !has_state(store, move, kept, REPLICA_COPYING)
             : !has_state(store, move, move->source->tag, REPLICA_LIVE))
        return false;
    store_run(store,
              "UPDATE replica SET state = " REPLICA_LIVE
              ", mtime = ?3, verified = ?4 WHERE object = ?1 AND tag = ?2",
              object, INT(kept), INT(move->copy_mtime_ns), INT(clock_wall_ns()));
    if (!move->step.drop)
        return true;
    store_run(store,
              "UPDATE replica SET state = " REPLICA_RETIRED
              ", generation = ?3 WHERE object = ?1 AND tag = ?2 AND state = " REPLICA_LIVE,
              object, INT(move->step.drop), INT(move->object.generation));
    store_run(store, "UPDATE object SET wanted_site = NULL WHERE id = ?1 AND wanted_site IS NOT NULL",
              object);
    /* Clients cache where a file is. That it has one more replica they need not know, and recalling a busy
     * writer's lease for that would slow it to a crawl. */
    if (!move->object.chunk)
        change_touch_file(change, move->object.ino);
    /* It may now lie beside packs that it can be merged with. */
    if (move->object.pack)
        packs_stir(store, move->object.id);
    return true;
}

static bool record_steps(Change *change, void *context, GError **error)
{
    const Run *run = context;
    FOR_EACH_MOVE (run) {
        if (move->finished || !move->ready)
            continue;
        g_clear_error(&move->error);
        if (!record_step(change, move) && !store_failed(change->store))
            error_set(&move->error, ETXTBSY, "it is being written");
    }
    change->durable = true;
    return fault_pass("move.switching", error);
}

/* A write during the copy shows as a wrong checksum, but is no damage. */
static bool abandon_copies(Store *store, void *context, GError **error)
{
    (void)error;
    const Run *run = context;
    FOR_EACH_MOVE (run) {
        if (move->finished || !move->item || !move->error)
            continue;
        store_run(store,
                  "UPDATE replica SET state = " REPLICA_RETIRED
                  " WHERE object = ?1 AND tag = ?2 AND state = " REPLICA_COPYING,
                  INT(move->object.id), INT(move->item->to->label->tag));
        if (!objects_unchanged(store, &move->object) && !store_failed(store)) {
            g_clear_error(&move->error);
            error_set(&move->error, ETXTBSY, "it is being written");
        }
    }
    return true;
}

/* Turns each failed copy into a site to avoid, and has a source that gave wrong bytes looked at. */
static void learn_from_failures(const Run *run)
{
    g_autoptr(GArray) exams = exams_new();
    g_autoptr(GPtrArray) owners = g_ptr_array_new();
    FOR_EACH_MOVE (run) {
        Errand *errand = move->errand;
        if (move->finished || !move->item || !move->error || move->blameless ||
            error_is(move->error, ETXTBSY) || error_is(move->error, ECANCELED) ||
            errand->avoid_count == MAX_AVOIDED)
            continue;
        if (error_is(move->error, EBADMSG)) {
            exams_add(exams, &move->object, move->source, EXAM_VERIFY);
            g_ptr_array_add(owners, move);
        }
        bool blames_source = error_is(move->error, EBADMSG) || rpc_unanswered(move->error);
        errand->avoid[errand->avoid_count++] = blames_source ? move->source->site : move->step.to;
        error_prefix(&move->error, "copy from %s to %s",
                     sites_get(run->manager->sites, move->source->site, run->arena)->name,
                     sites_get(run->manager->sites, move->step.to, run->arena)->name);
        g_clear_error(&move->setback);
        move->setback = g_steal_pointer(&move->error);
    }
    examine(run, exams, owners);
}

static void take_steps(Run *run)
{
    Manager *manager = run->manager;
    g_autoptr(GError) error = NULL;
    FOR_EACH_MOVE (run) {
        move->step = (Step){0};
        move->source = NULL;
        move->item = NULL;
        move->ready = false;
    }
    bool ok = catalog_read(manager->catalog, plan_all, run, &error);
    if (ok)
        seal_and_verify(run);
    ok = ok && copy(run, &error);
    bool any_ready = false;
    FOR_EACH_MOVE (run)
        any_ready |= !move->finished && move->ready;
    ok = ok && (!any_ready || (change_perform(manager, record_steps, run, run->arena, &error) &&
                               fault_pass("move.switched", &error)));
    bool any_failed = false;
    FOR_EACH_MOVE (run) {
        if (!ok && is_going(move)) {
            move->error = g_error_copy(error);
            move->blameless = true;
        }
        any_failed |= !move->finished && move->item && move->error;
        move->errand->copies += is_going(move) && move->item;
    }
    if (!any_failed)
        return;
    leases_flush(manager->leases, false);
    catalog_write(manager->catalog, abandon_copies, run, LAZILY, NULL);
    learn_from_failures(run);
}

/* Returns whether it is waiting for a writer. */
static bool conclude_step(const Run *run, Move *move)
{
    Mover *mover = run->manager->mover;
    bool waits = error_is(move->error, ETXTBSY) && run->orders->fences &&
                 (!move->fenced || clock_now_us() <= move->deadline_us);
    if (!move->error && ++move->steps > MAX_STEPS)
        error_set(&move->error, EAGAIN, "its replicas keep changing");
    if (move->error && !waits)
        finish(mover, move, g_steal_pointer(&move->error));
    g_clear_error(&move->error);
    if (waits && !move->fenced) {
        move->fenced = true;
        move->deadline_us = clock_now_us() + run->orders->wait_us;
        LOCK(mover);
        g_array_append_val(mover->fenced, move->errand->ino);
    }
    return waits;
}

/* An object counts for its size, however much of it crossed a link. */
static void settle_transfer(const Run *run)
{
    uint64_t done = 0, failed = 0, bytes = 0;
    FOR_EACH_MOVE (run) {
        const GError *error = move->errand->error;
        bool left_out = error_is(error, ECANCELED) || (error_is(error, ETXTBSY) && !run->orders->fences);
        done += !error;
        failed += error && !left_out;
        bytes += error ? 0 : move->errand->size;
    }
    transfer_settle(run->orders->transfer, done, failed, (int64_t)(bytes - run->carried_bytes));
}

void mover_run(Mover *mover, Errand *errands, size_t count, const Orders *orders)
{
    g_autofree Move *moves = g_new0(Move, count + 1);
    Run run = {.manager = mover->manager, .orders = orders, .moves = moves, .count = count};
    for (size_t i = 0; i < count; i++)
        moves[i].errand = &errands[i];
    claim(mover, errands, count);
    for (bool unfinished = count; unfinished;) {
        g_autoptr(Arena) arena = run.arena = arena_new();
        take_steps(&run);
        bool waiting = unfinished = false;
        FOR_EACH_MOVE (&run) {
            waiting |= !move->finished && conclude_step(&run, move);
            unfinished |= !move->finished;
        }
        if (waiting) {
            leases_flush(mover->manager->leases, false);
            g_usleep(RETRY_US);
        }
    }
    if (orders->transfer)
        settle_transfer(&run);
}
