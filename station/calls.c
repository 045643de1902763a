#include "station/calls.h"

#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/inodes.h"
#include "mdm/namespace/reads.h"
#include "mdm/views/views.h"
#include "station/creates.h"
#include "station/database.h"
#include "station/fetch.h"
#include "station/outbox.h"
#include "station/terms.h"
#include "station/upkeep.h"

#include <inttypes.h>

/* Who answers for an inode. */
typedef enum {
    KEEPER_MANAGER,
    KEEPER_STATION,
    KEEPER_NOBODY /* the station has removed it */
} Keeper;

/* With `held`, it is open here, and stays the station's even if its home has been taken. Sets `*home`. A
 * failure to read is for the caller to find, and so makes it the station's. */
static Keeper find_keeper(Station *station, uint64_t ino, bool held, uint64_t *home)
{
    *home = creates_home_of(station, ino);
    const Home *own = *home ? state_home(station, *home) : NULL;
    if (own ? own->state == HOME_HELD || (held && own->state != HOME_LOADING) : store_failed(station->store))
        return KEEPER_STATION;
    return !own && ino && station->removed[ino % REMOVED_SLOTS] == ino ? KEEPER_NOBODY : KEEPER_MANAGER;
}

/* The inode that decides where an operation goes, and any that must be in the same home. */
static uint64_t subject_of(const Atlas__Op *op, uint64_t *other)
{
    switch (op->kind_case) {
    case ATLAS__OP__KIND_MAKE:
        return op->make->dir;
    case ATLAS__OP__KIND_LINK:
        *other = op->link->ino;
        return op->link->dir;
    case ATLAS__OP__KIND_UNLINK:
        return op->unlink->dir;
    case ATLAS__OP__KIND_RENAME:
        *other = op->rename->new_dir;
        return op->rename->dir;
    case ATLAS__OP__KIND_SET_ATTR:
        return op->set_attr->ino;
    case ATLAS__OP__KIND_SET_XATTRS:
        return op->set_xattrs->ino;
    case ATLAS__OP__KIND_OPEN:
        return op->open->ino;
    case ATLAS__OP__KIND_UPDATE:
        return op->update->ino;
    case ATLAS__OP__KIND_LOCK:
        return op->lock->ino;
    case ATLAS__OP__KIND_GROW:
        return op->grow->ino;
    default:
        return 0;
    }
}

static bool only_reads(const Atlas__Op *op)
{
    return op->kind_case == ATLAS__OP__KIND_LOCK ||
           (op->kind_case == ATLAS__OP__KIND_OPEN && !op->open->write);
}

/* Returns false if it is the manager's. Otherwise sets the error, if it cannot be carried out. */
static bool claim(Station *station, const Atlas__Op *op, bool held, GError **error)
{
    if (op->kind_case == ATLAS__OP__KIND_CLOSE)
        return held;
    for (;; state_wait(station, INT64_MAX)) {
        uint64_t other = 0;
        uint64_t home = 0;
        uint64_t other_home = 0;
        Keeper keeper = find_keeper(station, subject_of(op, &other), held, &home);
        Keeper second = other ? find_keeper(station, other, false, &other_home) : keeper;
        const Home *own = state_home(station, home);
        if (keeper == KEEPER_MANAGER && second == KEEPER_MANAGER)
            return false;
        if (keeper == KEEPER_NOBODY || second == KEEPER_NOBODY)
            error_set(error, ENOENT, "%s", g_strerror(ENOENT));
        else if (other && (second != keeper || other_home != home))
            error_set(error, EXDEV, "a name cannot cross the edge of a home");
        else if (own && own->state != HOME_HELD && op->kind_case == ATLAS__OP__KIND_OPEN)
            error_set(error, ESTALE, "its directory is no longer a home of this station");
        else if (own && own->frozen && !only_reads(op))
            continue;
        return true;
    }
}

static bool sets_policy(Store *store, const Atlas__Op *op)
{
    Attr dir = {0};
    for (size_t i = 0; op->kind_case == ATLAS__OP__KIND_SET_XATTRS && i < op->set_xattrs->n_xattrs; i++)
        if (g_str_has_prefix(bytes_text(op->set_xattrs->xattrs[i]->name), POLICY_PREFIX))
            return inode_load_directory(store, op->set_xattrs->ino, &dir, NULL);
    return false;
}

static bool is_absent(const Attr *attr)
{
    return attr->size && attr->location.object && !attr->location.site;
}

/* Gives the operation the numbers and the object that it needs, so that replaying it gives the same ones. */
static bool complete(Station *station, Atlas__Op *op, Arena *arena, GError **error)
{
    Atlas__Make *make = op->kind_case == ATLAS__OP__KIND_MAKE     ? op->make
                        : op->kind_case == ATLAS__OP__KIND_RENAME ? op->rename->whiteout
                                                                  : NULL;
    if (make && !make->ino && !(make->ino = database_new_id(station, error)))
        return false;
    if (op->kind_case == ATLAS__OP__KIND_OPEN)
        op->open->cautious = false;
    if (!make || !make->handle)
        return true;
    op->make = arena_copy(arena, make, sizeof(*make));
    op->make->placed = MESSAGE_NEW(arena, placed);
    op->make->placed->object = database_new_id(station, error);
    op->make->placed->site = station->manager.own_site;
    op->make->placed->tag = replica_new_tag();
    return op->make->placed->object;
}

static const Atlas__Result *apply(Station *station, Atlas__Op op, bool replayable, bool *durable,
                                  Arena *arena, GError **error)
{
    /* What its client could not report is taken from the site. */
    uint64_t abandoned = 0;
    if (op.kind_case == ATLAS__OP__KIND_CLOSE && op.close->abandon) {
        abandoned = hold_written_file(station->store, (HoldId){LOCAL_SESSION, op.close->handle});
        op.close->abandon = false;
    }
    const Atlas__Result *result = complete(station, &op, arena, error)
                                      ? database_apply(station, &op, replayable, durable, arena, error)
                                      : NULL;
    if (!result || (abandoned && !upkeep_measure(station, abandoned, false, error)))
        return NULL;
    outbox_seal_if_full(station);
    return !result->code || fail_code(error, result->code) ? result : NULL;
}

typedef enum {
    OUTCOME_DONE, /* or failed */
    OUTCOME_FOR_MANAGER,
    OUTCOME_NEEDS_FILE,
    OUTCOME_NEEDS_SYNC
} Outcome;

static Outcome try_operation(Station *station, Atlas__Op *op, bool held, const Atlas__Result **result,
                             Arena *arena, GError **error)
{
    LOCK(station);
    Attr file = {0};
    if (!claim(station, op, held, error))
        return OUTCOME_FOR_MANAGER;
    bool policy = !*error && sets_policy(station->store, op);
    if (!*error && op->kind_case == ATLAS__OP__KIND_OPEN)
        inode_load(station->store, op->open->ino, &file, NULL);
    if (!database_check(station, error) || *error)
        return OUTCOME_DONE;
    /* Policies are the manager's, which must first know of the directory. */
    if (policy)
        return outbox_flush(station, clock_now_us() + station->session->options.manager_timeout_us, error)
                   ? OUTCOME_FOR_MANAGER
                   : OUTCOME_DONE;
    if (is_absent(&file) && !op->open->discard)
        return op->open->write ? OUTCOME_NEEDS_FILE : OUTCOME_FOR_MANAGER;
    bool durable = false;
    bool replayable = !file.ino || (file.location.site && !file.location.irregular && !op->open->n_avoid);
    *result = apply(station, *op, replayable, &durable, arena, error);
    return *result && durable ? OUTCOME_NEEDS_SYNC : OUTCOME_DONE;
}

static bool carry_out(void *context, Atlas__Op *op, bool held, const Atlas__Result **result, Arena *arena,
                      GError **error)
{
    Station *station = context;
    g_autoptr(GError) cause = NULL;
    Outcome outcome = try_operation(station, op, held, result, arena, &cause);
    if (outcome == OUTCOME_NEEDS_FILE && fetch_file(station, op->open->ino, true, &cause) &&
        (outcome = try_operation(station, op, held, result, arena, &cause)) == OUTCOME_NEEDS_FILE)
        error_set(&cause, EIO, "inode %" PRIu64 " has no replica on site %s", op->open->ino, station->name);
    if (outcome == OUTCOME_NEEDS_SYNC && !database_sync_journal(station, &cause))
        *result = NULL;
    if (cause)
        error_move(error, &cause);
    return outcome != OUTCOME_FOR_MANAGER;
}

/* A plan can take long, so it is made without the lock, on a connection of its own. */
static bool plan_view(Station *station, RpcCall *call, void **reply, GError **error)
{
    const Atlas__ViewRequest *request = call->request;
    Uplink *uplink = station->session->uplink;
    g_mutex_lock(&station->lock);
    bool own = find_keeper(station, request->dir, false, &(uint64_t){0}) != KEEPER_MANAGER;
    bool partial = own && rows_count_absent(station->store);
    bool committed = own && database_commit(station, error);
    g_mutex_unlock(&station->lock);
    Store *reader = committed ? store_open_reader(station->catalog_path, error) : NULL;
    if (!reader)
        return own;
    g_autoptr(GError) cause = NULL;
    store_begin(reader);
    *reply = views_plan(call, reader, &cause);
    bool read = store_commit(reader, false, error);
    store_close(reader);
    /* The manager also has the absent files, and the shapes above the home. */
    bool lacks_shape = error_is(cause, EINVAL) && strstr(bytes_text(request->name), "within=");
    if (read && ((partial && *reply) || lacks_shape) && !uplink_is_cut_off(uplink)) {
        LOCK(station);
        if (outbox_flush(station, clock_now_us() + station->session->options.manager_timeout_us, NULL))
            return false;
    }
    *reply = read ? *reply : NULL;
    if (read && cause)
        error_move(error, &cause);
    return true;
}

static size_t count_policies(const Atlas__Terms *terms, uint64_t dir)
{
    size_t count = 0;
    for (size_t i = 0; i < terms->n_policies; i++)
        count += terms->policies[i]->dir == dir;
    return count;
}

/* The way to a home does not change, so the station answers for it. It does not list those directories, and
 * knows none of their extended attributes but the policies. Returns whether the catalog has the answer. */
static bool is_on_the_way(Station *station, RpcCall *call, uint64_t ino, const ProtobufCBinaryData *name)
{
    const ProtobufCMessageDescriptor *reply = ((const ProtobufCMessage *)call->reply)->descriptor;
    const Atlas__PathStep *step = terms_find_step(station, ino, name);
    if (!step || reply == &atlas__listing__descriptor)
        return false;
    if (step->attr->home)
        return name && find_keeper(station, step->attr->ino, false, &(uint64_t){0}) == KEEPER_STATION;
    return !rows_home_of(station->store, step->attr->ino) && !rows_home_of(station->store, step->dir) &&
           (reply == &atlas__found__descriptor || step->attr->xattrs == count_policies(station->terms, ino));
}

static bool answer_read(void *context, const char *method, const void *request, void **reply, Arena *arena,
                        GError **error)
{
    g_assert(request);
    Station *station = context;
    RpcCall call = {&station->manager, .arena = arena, .request = request};
    if (g_str_equal(method, "PlanView"))
        return plan_view(station, &call, reply, error);
    const Atlas__LookupRequest *lookup = g_str_equal(method, "Lookup") ? request : NULL;
    const Atlas__ListRequest *list = g_str_equal(method, "List") ? request : NULL;
    uint64_t ino = lookup ? lookup->dir : list ? list->dir : ((const Atlas__InodeRequest *)request)->ino;
    call.reply = list                               ? MESSAGE_NEW(arena, listing)
                 : g_str_equal(method, "GetXattrs") ? MESSAGE_NEW(arena, xattrs)
                                                    : MESSAGE_NEW(arena, found);
    LOCK(station);
    uint64_t home = 0;
    /* A file that is still being written in a home that has been taken keeps its attributes here. */
    Keeper keeper = find_keeper(station, ino, false, &home);
    if (keeper == KEEPER_MANAGER && !(home && holds_any(station->store, ino, true)) &&
        !is_on_the_way(station, &call, ino, lookup ? &lookup->name : NULL))
        return false;
    bool answered = creates_answer(station, ino, lookup ? &lookup->name : NULL, &call) ||
                    reads_answer(station->store, &call, error);
    *reply = database_check(station, error) && answered ? call.reply : NULL;
    return true;
}

static bool new_id(void *context, uint64_t dir, uint64_t *id, GError **error)
{
    Station *station = context;
    LOCK(station);
    uint64_t home = 0;
    /* If the home is given up, the manager would refuse a number of the station's. */
    for (const Home *own = NULL; find_keeper(station, dir, false, &home) != KEEPER_MANAGER;
         state_wait(station, INT64_MAX))
        if (!(own = state_home(station, home)) || !own->frozen) {
            *id = database_new_id(station, error);
            return true;
        }
    return false;
}

static bool sync_journal(void *station, GError **error)
{
    return database_sync_journal(station, error);
}

static bool reclaim(void *station)
{
    return upkeep_reclaim(station);
}

/* The terms are not sent again for each change of a directory's times. */
static void observe(void *context, const Atlas__Attr *wire)
{
    Station *station = context;
    LOCK(station);
    Atlas__PathStep *step = terms_find_step(station, wire->ino, NULL);
    if (!step || step->attr->home || wire->home || step->attr->ctime_ns == wire->ctime_ns ||
        rows_home_of(station->store, wire->ino))
        return;
    Attr attr = attr_from_wire(wire);
    step->attr->ctime_ns = attr.ctime_ns;
    step->attr->xattrs = attr.xattrs;
    inode_save(station->store, &attr);
}

G_GNUC_PRINTF(3, 4)
static void add_problem(Atlas__StationStatus *status, Arena *arena, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *raw = g_strdup_vprintf(format, args);
    va_end(args);
    MESSAGE_APPEND(arena, status, problems, arena_take(arena, text_printable(raw)));
}

static Atlas__StationStatus *describe(void *context, bool test_link, Arena *arena)
{
    Station *station = context;
    Atlas__StationStatus *status = MESSAGE_NEW(arena, station_status);
    Uplink *uplink = station->session->uplink;
    status->connected = test_link ? uplink_test(uplink) : !uplink_is_cut_off(uplink);
    struct statvfs space;
    g_autoptr(GError) full = NULL;
    if (fstatvfs(station->root_fd, &space) == 0 && !root_has_room(&station->root, &space, &full))
        add_problem(status, arena, "%s", full->message);
    LOCK(station);
    status->site = (char *)station->name;
    status->heard_ns = status->connected && test_link ? clock_wall_ns() : station->facts.heard_ns;
    status->unsent = station->facts.changed;
    status->oldest_ns = station->facts.oldest_ns;
    rows_count_batches(station->store, status);
    FOR_EACH_HOME (station) {
        if (home->state == HOME_HELD)
            MESSAGE_APPEND(arena, status, homes, bytes_of(home->path));
        else if (home->state == HOME_LOADING)
            add_problem(status, arena, "%s is being loaded, and can only be read until that is done",
                        home->path);
        else
            add_problem(status, arena, "a home has been taken away, and its unsent files are going to %s",
                        home->path);
    }
    uint64_t absent = rows_count_absent(station->store);
    if (absent)
        add_problem(status, arena,
                    "files that are on other sites only, and need the link to be read: %" PRIu64, absent);
    if (store_space(station->store).full)
        add_problem(status, arena, "the disk of %s is full", station->catalog_path);
    for (Problem problem = 0; problem < PROBLEM_COUNT; problem++)
        if (station->problems[problem])
            add_problem(status, arena, "%s", station->problems[problem]);
    return status;
}

StationCalls calls_of(Station *station)
{
    return (StationCalls){station, carry_out, answer_read, new_id, sync_journal, reclaim, observe, describe};
}
