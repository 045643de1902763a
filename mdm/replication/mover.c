#include "mdm/replication/mover.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "mdm/catalog/packs.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/replication/rewrite.h"
#include "mdm/sites/sites.h"

#define RETRY_US (20 * MILLISECOND_US)

enum {
    MAX_STEPS = 64,
    MAX_ROUTES_AT_ONCE = 4
};

/* One move, under way. */
typedef struct {
    Move *move;
    bool finished;
    uint64_t fenced; /* the file, or 0 */
    unsigned steps;
    int64_t deadline_us;
    GError *last_failure; /* why a site was avoided, which explains more than that no site is left */

    /* Of the present step. */
    ObjectInfo object;
    Step step;
    Source *source;
    Atlas__CopyItem *item; /* if the step makes a copy */
    PendingReplica *copy;
    GError *error;
    bool blameless; /* the error is the manager's own, not a site's */
} MoveState;

typedef struct {
    Manager *manager;
    const Orders *orders;
    MoveState *states;
    size_t count;
    uint64_t carried_bytes;
    /* Of the present step. The rewrite has a source for each move, at the same index. */
    Arena *arena;
    Rewrite rewrite;
} Run;

/* The copies from one site to another. */
typedef struct {
    const Run *run;
    uint32_t from, to;
    Atlas__CopyRequest *request;
    MoveState **states;
    uint64_t carried_bytes;
} Route;

#define FOR_EACH_MOVE(run) \
    for (MoveState *state = (run)->states; state < (run)->states + (run)->count; state++)

/* Takes over the error. */
static void finish(const Run *run, MoveState *state, GError *error)
{
    g_assert(!state->finished);
    state->finished = true;
    state->move->error = error;
    g_clear_error(&state->last_failure);
    if (state->fenced)
        claims_unfence(run->manager->claims, state->fenced);
    claims_release(run->manager->claims, CLAIM_OBJECT, state->move->object);
}

static bool is_going(const MoveState *state)
{
    return !state->finished && !state->error;
}

static bool choose_source(const Run *run, MoveState *state)
{
    const Move *move = state->move;
    g_autoptr(GError) cause = NULL;
    double fastest = -1;
    for (const ReplicaInfo *replica = state->object.live;
         replica < state->object.live + state->object.live_count; replica++) {
        if (ids_contain(move->avoid, move->avoid_count, replica->site) ||
            !sites_check_serving(run->manager->sites, replica->site, cause ? NULL : &cause))
            continue;
        double bandwidth = link_effective_rate(link_table_get(
            run->manager->sites, (Position){.site = state->step.to}, LINK_RECEIVE, replica->site));
        state->source->replica = bandwidth > fastest ? replica : state->source->replica;
        fastest = MAX(fastest, bandwidth);
    }
    if (state->source->replica || (cause && !error_move(&state->error, &cause)))
        return state->source->replica;
    return objects_check_live(&state->object, &state->error) &&
           fail(&state->error, EIO, "no site can give it");
}

static bool check_droppable(const Run *run, Store *store, MoveState *state)
{
    const ObjectInfo *object = &state->object;
    const ReplicaInfo *dropped = NULL;
    for (size_t i = 0; state->step.drop && i < object->live_count; i++)
        dropped = object->live[i].tag == state->step.drop ? &object->live[i] : dropped;
    if (dropped && dropped->site == object->home_site)
        return fail(&state->error, EBUSY,
                    "it is in a home, whose site keeps its replica: set replicas=2 for a second");
    /* An adopted original has to give way before its file is written. */
    if (!dropped || dropped->borrowed || !policies_in_use(run->manager, POLICY_KEEP))
        return true;
    Policy policy = policies_of_file(store, object->ino, run->arena);
    KeptSites kept = policies_kept_sites(store, &policy, run->arena);
    return !ids_contain(kept.ids, kept.count, dropped->site) ||
           fail(&state->error, EBUSY, "keep=%s holds its replica where it is", policy.values[POLICY_KEEP]);
}

static SitePair link_of(const MoveState *state)
{
    return (SitePair){state->source->replica->site, state->step.to};
}

static bool check_link(const Run *run, MoveState *state)
{
    const Orders *orders = run->orders;
    if (!orders->may_use || orders->may_use(orders->watcher, link_of(state)))
        return true;
    g_clear_error(&state->last_failure);
    return fail_code(&state->error, ECANCELED);
}

static bool choose_step(const Run *run, Store *store, MoveState *state)
{
    state->move->ino = state->object.ino;
    state->move->changed_ns = state->object.changed_ns;
    Situation situation = {run->manager, store, run->orders, state->move, &state->object, run->arena};
    return run->orders->goal(&situation, &state->step, &state->error) && check_droppable(run, store, state) &&
           (!state->step.to || (choose_source(run, state) && check_link(run, state)));
}

static bool has_step(const MoveState *state)
{
    return state->step.to || state->step.drop || state->step.tidy;
}

/* The path of a replica on the site that is stale or damaged, and so may have most of the blocks; or none. */
static ProtobufCBinaryData find_basis(const ObjectInfo *object, uint32_t site)
{
    for (size_t i = 0; i < object->stale_count; i++)
        if (object->stale[i].site == site)
            return object->stale[i].path;
    for (size_t i = 0; i < object->damaged_count; i++)
        if (object->damaged[i].site == site)
            return object->damaged[i].path;
    return (ProtobufCBinaryData){0};
}

/* After a failure of the store nothing is concluded, since an object that cannot be read looks removed. */
static void plan(const Run *run, Store *store, MoveState *state)
{
    if (!objects_load(store, state->move->object, &state->object, run->arena)) {
        if (!store_failed(store))
            finish(run, state, NULL);
        return;
    }
    bool possible = choose_step(run, store, state);
    if (store_failed(store)) {
        g_clear_error(&state->error);
    } else if (!possible) {
        finish(run, state,
               state->last_failure ? g_steal_pointer(&state->last_failure) : g_steal_pointer(&state->error));
        g_clear_error(&state->error);
    } else if (!has_step(state)) {
        finish(run, state, NULL);
    } else if (state->object.being_written) {
        error_set(&state->error, ETXTBSY, "it is open for writing");
    } else if (state->step.to && state->object.checksum.len) {
        Atlas__CopyItem *item = state->item = MESSAGE_NEW(run->arena, copy_item);
        item->from_path = state->source->replica->path;
        item->basis_path = find_basis(&state->object, state->step.to);
        item->checksum = state->object.checksum;
        item->to = MESSAGE_NEW(run->arena, stored_object);
        item->to->label =
            replica_checks_label(store, &state->object,
                                 state->object.pack ? replica_new_pack_tag() : replica_new_tag(), run->arena);
        item->to->size = state->object.size;
        sites_add_backlog(run->manager->sites, state->step.to, state->object.stored_bytes);
    }
}

static bool plan_all(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Run *run = context;
    FOR_EACH_MOVE (run) {
        if (!state->finished)
            plan(run, store, state);
        state->source->object = is_going(state) ? &state->object : NULL;
        if (is_going(state) && state->step.to && run->orders->transfer)
            transfer_reveal(run->orders->transfer);
    }
    return true;
}

/* Runs the checks, each for the move beside it in `owners`. Damage only changes what is to be done next. */
static void run_checks(const Run *run, GArray *checks, GPtrArray *owners)
{
    replica_checks_run(run->manager, checks, run->orders->rate);
    for (unsigned i = 0; i < checks->len; i++) {
        MoveState *state = owners->pdata[i];
        ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        state->source->ready &= !check->error;
        bool changed_plans = error_is(check->error, EBADMSG) ||
                             (error_is(check->error, ESTALE) && check->object.live_count > 1);
        if (changed_plans)
            g_clear_error(&state->last_failure);
        if (check->error && (changed_plans || !state->error))
            error_move(changed_plans ? &state->last_failure : &state->error, &check->error);
    }
}

static void seal_and_verify(const Run *run)
{
    g_autoptr(GArray) checks = replica_checks_new();
    g_autoptr(GPtrArray) owners = g_ptr_array_new();
    FOR_EACH_MOVE (run) {
        if (!is_going(state) || state->item)
            continue;
        const KeptSites *relied_on = &state->step.relies_on;
        state->source->ready = state->step.tidy || (!state->step.to && state->object.checksum.len);
        for (const ReplicaInfo *replica = state->object.live;
             !state->step.tidy && replica < state->object.live + state->object.live_count; replica++) {
            if (state->object.checksum.len && !ids_contain(relied_on->ids, relied_on->count, replica->site) &&
                (replica->tag == state->step.drop ||
                 sites_standing(run->manager->sites, replica->site) != STANDING_GOOD))
                continue;
            replica_checks_add(checks, &state->object, replica, CHECK_VERIFY);
            g_ptr_array_add(owners, state);
            state->source->replica = replica;
        }
        state->source->ready &= state->step.tidy || state->source->replica;
    }
    run_checks(run, checks, owners);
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
        MoveState *state = route->states[i];
        state->source->ready = !outcome->code;
        state->copy->mtime_ns = outcome->mtime_ns;
        if (outcome->code && !state->error)
            error_set(&state->error, outcome->code, "%s", outcome->message);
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
        if (!route->states[i]->source->ready && !route->states[i]->error)
            error_set(&route->states[i]->error, rpc_unanswered(error) ? EIO : error_code(error), "%s",
                      error->message);
}

static void add_to_route(const Run *run, GArray *routes, MoveState *state)
{
    Route *route = (Route *)routes->data;
    Route *end = route + routes->len;
    while (route < end && (route->from != state->source->replica->site || route->to != state->step.to))
        route++;
    if (route == end) {
        const Atlas__SiteStatus *from =
            sites_get(run->manager->sites, state->source->replica->site, run->arena);
        g_array_append_vals(
            routes, &(Route){run, from->id, state->step.to, MESSAGE_NEW(run->arena, copy_request), NULL, 0},
            1);
        route = &g_array_index(routes, Route, routes->len - 1);
        route->request->from_site = from->name;
        route->request->from_address = from->report->http_address;
        route->request->rate = run->orders->rate;
    }
    state->item->to->path = state->copy->path;
    size_t count = route->request->n_items;
    ARENA_APPEND(run->arena, route->states, count, state);
    MESSAGE_APPEND(run->arena, route->request, items, state->item);
}

static bool fill(void *context, GError **error)
{
    Run *run = context;
    seal_and_verify(run);
    PendingReplica *copies = arena_alloc(run->arena, run->count * sizeof(PendingReplica));
    size_t count = 0;
    FOR_EACH_MOVE (run) {
        if (!state->item)
            continue;
        state->copy = &copies[count++];
        state->copy->row = (NewReplica){.id = {state->object.id, state->item->to->label->tag},
                                        .site = state->step.to,
                                        .stands_for = state->step.stands_for};
    }
    if (!count)
        return true;
    if (!rewrite_record(&run->rewrite, copies, count, error))
        return false;
    g_autoptr(GArray) routes = g_array_sized_new(FALSE, FALSE, sizeof(Route), 1);
    FOR_EACH_MOVE (run)
        if (state->item)
            add_to_route(run, routes, state);
    parallel_each(follow_route, routes->data, routes->len, sizeof(Route),
                  run->orders->rate > 0 ? 1 : MAX_ROUTES_AT_ONCE);
    for (unsigned i = 0; i < routes->len; i++)
        run->carried_bytes += g_array_index(routes, Route, i).carried_bytes;
    return true;
}

static bool switch_replicas(Change *change, void *context, size_t index, Attr *file G_GNUC_UNUSED,
                            GError **error G_GNUC_UNUSED)
{
    Run *run = context;
    const MoveState *state = &run->states[index];
    const ObjectInfo *object = &state->object;
    Source *source = state->source;
    Store *store = change->store;
    g_assert(!state->finished);
    if (state->step.tidy) {
        replicas_retire_spent(store, object->id);
        return true;
    }
    /* No replica is dropped unless the new one, or one that has just been verified, is live. */
    source->changed = state->item ? !rewrite_activate(&run->rewrite, store, state->copy, NULL)
                                  : replica_state(store, (ReplicaId){object->id, source->replica->tag}) !=
                                        REPLICA_STATE_LIVE;
    for (size_t i = 0; i < state->step.relies_on.count; i++) {
        const ReplicaInfo *kept = objects_replica_on(object, state->step.relies_on.ids[i]);
        source->changed |= replica_state(store, (ReplicaId){object->id, kept->tag}) != REPLICA_STATE_LIVE;
    }
    /* The file's directory may have become a home since the plan. */
    if (source->changed || !state->step.drop ||
        replica_is_stations(store, (ReplicaId){object->id, state->step.drop}))
        return true;
    replica_withdraw(store, (ReplicaId){object->id, state->step.drop}, REPLICA_STATE_RETIRED,
                     object->generation);
    objects_clear_wanted_site(store, object->id, false);
    /* Clients cache where a file is. That it has one more replica they need not know, and recalling a busy
     * writer's lease for that would slow it to a crawl. */
    if (!object->chunk)
        change_touch_file(change, object->ino);
    /* It may now lie beside packs that it can be merged with. */
    if (object->pack)
        packs_mark_for_review(store, object->id);
    return true;
}

static const RewriteOps move_ops = {
    .plan = plan_all,
    .fill = fill,
    .switch_source = switch_replicas,
    .rule = SOURCE_OBJECT_UNCHANGED,
    .faults = {"move.recording", "move.copied", "move.switching", "move.switched", "move.generation"},
};

/* Turns each failed copy into a site to avoid, and has a source that gave wrong bytes looked at. */
static void learn_from_failures(const Run *run)
{
    g_autoptr(GArray) checks = replica_checks_new();
    g_autoptr(GPtrArray) owners = g_ptr_array_new();
    FOR_EACH_MOVE (run) {
        Move *move = state->move;
        if (!state->item || !state->error || state->blameless || error_is(state->error, ETXTBSY) ||
            error_is(state->error, ECANCELED) || move->avoid_count == MAX_AVOIDED)
            continue;
        if (error_is(state->error, EBADMSG)) {
            replica_checks_add(checks, &state->object, state->source->replica, CHECK_VERIFY);
            g_ptr_array_add(owners, state);
        }
        bool blames_source = error_is(state->error, EBADMSG) || rpc_unanswered(state->error);
        move->avoid[move->avoid_count++] = blames_source ? state->source->replica->site : state->step.to;
        error_prefix(&state->error, "copy from %s to %s",
                     sites_get(run->manager->sites, state->source->replica->site, run->arena)->name,
                     sites_get(run->manager->sites, state->step.to, run->arena)->name);
        g_clear_error(&state->last_failure);
        state->last_failure = g_steal_pointer(&state->error);
    }
    run_checks(run, checks, owners);
}

/* Takes the next step of every move, as one rewrite. */
static void take_steps(Run *run)
{
    Source *sources = arena_alloc(run->arena, run->count * sizeof(Source));
    run->rewrite = (Rewrite){run->manager, run->arena, &move_ops, run, sources, .source_count = run->count};
    FOR_EACH_MOVE (run) {
        state->step = (Step){0};
        state->source = sources++;
        state->item = NULL;
    }
    g_autoptr(GError) error = NULL;
    bool ok = rewrite_run(&run->rewrite, &error);
    FOR_EACH_MOVE (run) {
        bool written = state->source->changed && (state->item || state->source->ready);
        if (written || state->source->switched)
            g_clear_error(&state->error);
        if (written)
            error_set(&state->error, ETXTBSY, "it is being written");
        if (!ok && is_going(state)) {
            state->error = g_error_copy(error);
            state->blameless = true;
        }
        state->move->copies += is_going(state) && state->item;
    }
    learn_from_failures(run);
}

/* Returns whether it is waiting for a writer. */
static bool conclude_step(const Run *run, MoveState *state)
{
    bool waits = error_is(state->error, ETXTBSY) && run->orders->fences &&
                 (!state->fenced || clock_now_us() <= state->deadline_us);
    if (!state->error && ++state->steps > MAX_STEPS)
        error_set(&state->error, EAGAIN, "its replicas keep changing");
    if (state->error && !waits)
        finish(run, state, g_steal_pointer(&state->error));
    g_clear_error(&state->error);
    if (waits && !state->fenced) {
        state->fenced = state->move->ino;
        state->deadline_us = clock_now_us() + run->orders->wait_us;
        claims_fence(run->manager->claims, state->fenced);
    }
    return waits;
}

/* An object counts for its size, however much of it crossed a link. */
static void correct_transfer(const Run *run)
{
    uint64_t done = 0, failed = 0, bytes = 0;
    FOR_EACH_MOVE (run) {
        const GError *error = state->move->error;
        bool left_out = error_is(error, ECANCELED) || (error_is(error, ETXTBSY) && !run->orders->fences);
        done += !error;
        failed += error && !left_out;
        bytes += error ? 0 : state->move->size;
    }
    transfer_correct_bytes(run->orders->transfer, done, failed, (int64_t)(bytes - run->carried_bytes));
}

void mover_run(Manager *manager, Move *moves, size_t count, const Orders *orders)
{
    g_autofree MoveState *states = g_new0(MoveState, count + 1);
    Run run = {.manager = manager, .orders = orders, .states = states, .count = count};
    g_assert(count <= MAX_MOVES);
    uint64_t objects[MAX_MOVES] = {0};
    for (size_t i = 0; i < count; i++) {
        states[i].move = &moves[i];
        objects[i] = moves[i].object;
    }
    claims_take(manager->claims, CLAIM_OBJECT, objects, count);
    for (bool unfinished = count; unfinished;) {
        g_autoptr(Arena) arena = run.arena = arena_new();
        take_steps(&run);
        bool waiting = unfinished = false;
        FOR_EACH_MOVE (&run) {
            waiting |= !state->finished && conclude_step(&run, state);
            unfinished |= !state->finished;
        }
        if (waiting) {
            leases_flush(manager->leases, false);
            g_usleep(RETRY_US);
        }
    }
    if (orders->transfer)
        correct_transfer(&run);
}

void mover_forecast(Manager *manager, Move *moves, size_t count, const Orders *orders, Forecast *forecasts)
{
    g_autoptr(Arena) arena = arena_new();
    Run run = {.manager = manager, .orders = orders, .arena = arena};
    Store *store = catalog_begin_read(manager->catalog);
    for (size_t i = 0; i < count; i++) {
        MoveState state = {.move = &moves[i], .source = &(Source){0}};
        forecasts[i] = (Forecast){.has_step = objects_load(store, moves[i].object, &state.object, arena) &&
                                              choose_step(&run, store, &state) && has_step(&state)};
        if (forecasts[i].has_step && state.step.to)
            forecasts[i].link = link_of(&state);
        moves[i].error = state.error;
    }
    g_autoptr(GError) error = NULL;
    if (catalog_end_read(manager->catalog, store, &error))
        return;
    for (size_t i = 0; i < count; i++) {
        forecasts[i] = (Forecast){0};
        g_clear_error(&moves[i].error);
        moves[i].error = g_error_copy(error);
    }
}
