#include "station/database.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/commit.h"
#include "mdm/namespace/quotas.h"
#include "station/creates.h"

#include <inttypes.h>
#include <unistd.h>

enum {
    MAX_PENDING = 16384,
    /* Each start wastes what is left of these. */
    IDS_AT_A_TIME = 16384,
    /* Each attempt frees another part of the catalog's reserve. */
    ATTEMPTS_FOR_ROOM = 4
};

void database_load_terms(Station *station)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Terms *terms = rows_load_terms(station->store, arena);
    if (!terms)
        return;
    g_clear_pointer(&station->terms_arena, arena_free);
    station->terms_arena = g_steal_pointer(&arena);
    station->terms = terms;
    /* Only these keys bear on operations. The others are for the manager's background work. */
    unsigned keys = 0;
    PolicyKey key = 0;
    for (size_t i = 0; i < terms->n_policies; i++)
        if (policy_find_key(terms->policies[i]->key, &key, NULL) &&
            (key == POLICY_QUOTA || key == POLICY_QUOTA_FILES || key == POLICY_TRASH))
            keys |= 1U << key;
    g_atomic_int_set(&station->manager.policy_keys, keys);
}

/* If the catalog cannot be read, the homes stay as they were, so that their files are not looked for
 * elsewhere. */
static void load(Station *station)
{
    g_autoptr(GArray) homes = g_array_new(FALSE, FALSE, sizeof(Home));
    rows_load_homes(station->store, homes);
    if (!store_failed(station->store))
        g_array_append_vals(g_array_set_size(station->homes, 0), homes->data, homes->len);
    database_load_terms(station);
    station->facts = station->committed;
}

bool database_open(Station *station, const char *directory, GError **error)
{
    assert_locked(&station->lock);
    int format = 0;
    station->catalog_path = g_build_filename(directory, "catalog.db", NULL);
    station->homes = g_array_new(FALSE, FALSE, sizeof(Home));
    station->pending = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    if (!io_make_directories(directory, 0700, error) ||
        !(station->store = store_open_writer(station->catalog_path, true, CATALOG_FORMAT, &format, error)))
        return false;
    if (!schema_prepare(station->store, format, station->session->credentials->federation, error) ||
        !rows_prepare(station->store, station->name, error))
        return fail_prefix(error, "%s", station->catalog_path);
    store_begin(station->store);
    station->committed = rows_load_facts(station->store);
    load(station);
    return database_check(station, error);
}

static void count_change(Station *station, bool news)
{
    if (news && !station->facts.changed++) {
        station->facts.oldest_ns = clock_wall_ns();
        g_cond_signal(&station->to_send);
    }
}

void database_note_inode(Station *station, uint64_t ino, bool known, uint32_t xattrs)
{
    assert_locked(&station->lock);
    count_change(station, rows_note_inode(station->store, ino, known));
    station->xattr_bytes += xattrs ? xattrs_measure(station->store, ino).value_bytes : 0;
}

/* Whether an operation changes more than holds and locks. */
static bool is_journalled(const Atlas__Op *op)
{
    return op->kind_case == ATLAS__OP__KIND_OPEN
               ? op->open->write
               : op->kind_case != ATLAS__OP__KIND_CLOSE && op->kind_case != ATLAS__OP__KIND_LOCK &&
                     op->kind_case != ATLAS__OP__KIND_GROW;
}

static void note_result(Station *station, const Atlas__Op *op, const Atlas__Result *result)
{
    for (size_t i = 0; i < result->n_attrs; i++) {
        const Atlas__Attr *attr = result->attrs[i];
        database_note_inode(station, attr->ino,
                            op->kind_case != ATLAS__OP__KIND_MAKE || attr->ino != result->ino, attr->xattrs);
        if (!attr->nlink)
            station->removed[attr->ino % REMOVED_SLOTS] = attr->ino;
    }
    /* A name that an operation takes over is first listed as removed. */
    for (size_t i = 0; i < result->n_entries; i++) {
        const Atlas__EntryChange *entry = result->entries[i];
        count_change(station, rows_note_entry(station->store, entry->dir, entry->name, !entry->ino));
    }
}

/* Carries out an operation up to the point where it can still be undone. The caller calls finish(). */
static bool start(Station *station, Change *change, const Atlas__Op *op, bool checks_quotas, GError **error)
{
    Store *store = station->store;
    uint64_t closed = op->kind_case == ATLAS__OP__KIND_CLOSE
                          ? hold_written_file(store, (HoldId){LOCAL_SESSION, op->close->handle})
                          : 0;
    change_start(change, store, op->time_ns, false);
    store_mark(store);
    if (closed)
        database_note_inode(station, closed, true, 0);
    return commit_apply(change, op, error) && (!checks_quotas || quotas_check(change, error));
}

static void finish(Station *station, Change *change, const Atlas__Op *op, bool keep)
{
    if (keep) {
        quotas_apply(change);
        if (is_journalled(op))
            note_result(station, op, change->result);
    }
    store_unmark(station->store, keep);
}

/* It has been answered, so it is never refused for a quota. */
static void redo(Station *station, GBytes *packed)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    g_auto(Change) change = {0};
    change_init(&change, &station->manager, LOCAL_SESSION, "", arena);
    const Atlas__Op *op = record_unpack(&(Record){.op = packed}, arena, &error);
    if (op) {
        finish(station, &change, op, start(station, &change, op, false, &error));
        station->facts.op_seq = MAX(station->facts.op_seq, op->seq);
    }
    if (error && !store_failed(station->store))
        g_warning("an operation in the station's journal could not be carried out again: %s", error->message);
}

bool database_undo(Station *station)
{
    assert_locked(&station->lock);
    creates_drop(station);
    store_abort(station->store);
    store_begin(station->store);
    load(station);
    for (unsigned i = 0; i < station->pending->len; i++)
        redo(station, station->pending->pdata[i]);
    g_cond_broadcast(&station->changed);
    return false;
}

static bool try_commit(Station *station, GError **error)
{
    store_catch_up(station->store);
    if (memcmp(&station->facts, &station->committed, sizeof(Facts)) != 0)
        rows_save_facts(station->store, &station->facts);
    if (!store_commit(station->store, false, error))
        return false;
    station->committed = station->facts;
    station->committed_changes = store_changes(station->store);
    station->committed_us = clock_now_us();
    g_ptr_array_set_size(station->pending, 0);
    store_begin(station->store);
    return true;
}

bool database_commit(Station *station, GError **error)
{
    assert_locked(&station->lock);
    g_autoptr(GError) failure = NULL;
    for (bool retries = true; retries;) {
        g_autoptr(GError) cause = NULL;
        if (try_commit(station, &cause))
            break;
        retries = error_is(cause, ENOSPC) && store_make_room(station->store, failure != NULL);
        database_undo(station);
        g_clear_error(&failure);
        failure = g_steal_pointer(&cause);
        error_prefix(&failure, "%s", station->catalog_path);
    }
    state_report(station, PROBLEM_CATALOG, failure ? failure->message : NULL);
    return !failure || error_move(error, &failure);
}

static void note_synced(Station *station, uint64_t changes, uint64_t op_seq)
{
    assert_locked(&station->lock);
    station->synced_changes = MAX(station->synced_changes, changes);
    station->durable_seq = MAX(station->durable_seq, op_seq);
    /* The last file of the journal stays, which spares the next fsync(2) a sync of its directory. */
    if (station->journal)
        journal_trim(station->journal, op_seq);
}

bool database_save(Station *station, GError **error)
{
    if (!database_commit(station, error))
        return false;
    store_sync(station->store);
    note_synced(station, station->committed_changes, station->committed.op_seq);
    return true;
}

void database_sync(Station *station)
{
    g_mutex_lock(&station->lock);
    uint64_t changes = station->committed_changes;
    uint64_t op_seq = station->committed.op_seq;
    bool needed = changes > station->synced_changes;
    g_mutex_unlock(&station->lock);
    if (!needed)
        return;
    store_sync(station->store);
    LOCK(station);
    note_synced(station, changes, op_seq);
}

bool database_check(Station *station, GError **error)
{
    if (!store_failed(station->store))
        return true;
    g_clear_error(error);
    return database_commit(station, error);
}

bool database_replay(Station *station, const char *directory, GError **error)
{
    assert_locked(&station->lock);
    g_autoptr(GArray) records = g_array_new(FALSE, FALSE, sizeof(Record));
    g_array_set_clear_func(records, (GDestroyNotify)record_clear);
    station->journal = journal_open(directory, station->facts.op_seq, records, error);
    if (!station->journal)
        return false;
    for (unsigned i = 0; i < records->len; i++) {
        const Record *record = &g_array_index(records, Record, i);
        if (record->seq != station->facts.op_seq + 1)
            continue;
        redo(station, record->op);
        g_ptr_array_add(station->pending, g_bytes_ref(record->op));
    }
    /* On a full disk, the first commit fails and makes room. */
    if (!fault_pass("station.replayed", error) ||
        (!database_commit(station, NULL) && !database_commit(station, error)))
        return false;
    rows_drop_holds(station->store);
    return database_save(station, error) && journal_clear(station->journal, error);
}

bool database_sync_journal(Station *station, GError **error)
{
    /* The kernel reports a failure to only one of two callers. */
    g_autoptr(GMutexLocker) syncing = g_mutex_locker_new(&station->syncing);
    g_mutex_lock(&station->lock);
    uint64_t op_seq = station->facts.op_seq;
    bool needed = station->needed_seq > station->durable_seq && !fault_omits("station.sync");
    g_auto(Fd) fd = needed && !station->journal_failed ? journal_prepare_sync(station->journal, NULL) : -1;
    g_mutex_unlock(&station->lock);
    if (!needed)
        return true;
    bool synced = fd >= 0 && fault_pass("station.syncing", NULL) && fdatasync(fd) == 0;
    LOCK(station);
    station->durable_seq = synced ? MAX(station->durable_seq, op_seq) : station->durable_seq;
    /* After a failed sync, the journal may have a hole that no later one would show. */
    station->journal_failed =
        !synced && !(database_save(station, error) && journal_clear(station->journal, error));
    return !station->journal_failed;
}

static bool fail_full(GError **error)
{
    return fail(error, ENOSPC,
                "the disk of the station's cache directory is full: until it has room, files can "
                "only be read and removed");
}

static bool append(Station *station, GBytes *packed)
{
    return fault_pass("journal.append", NULL) &&
           journal_append(station->journal, &(Record){station->facts.op_seq + 1, .op = packed}, NULL);
}

/* Returns its result, or NULL. */
static const Atlas__Result *carry_out(Station *station, const Atlas__Op *op, bool *durable, Arena *arena,
                                      GError **error)
{
    const Atlas__Result *result = creates_take(station, op, arena);
    if (result && op->kind_case == ATLAS__OP__KIND_MAKE) {
        count_change(station, true);
        count_change(station, true);
    }
    if (result)
        return result;
    g_auto(Change) change = {0};
    change_init(&change, &station->manager, LOCAL_SESSION, "", arena);
    bool done = start(station, &change, op, op->kind_case != ATLAS__OP__KIND_UPDATE, error);
    finish(station, &change, op, done);
    *durable = change.durable;
    return database_check(station, error) && done ? change.result : NULL;
}

/* After a power cut, a file that is not settled is given a new generation, and the size and time of its
 * object. That is all that these do, unless they are the ones to unsettle it. */
static bool is_measurable(const Atlas__Op *op)
{
    return op->kind_case == ATLAS__OP__KIND_UPDATE ||
           (op->kind_case == ATLAS__OP__KIND_OPEN && !op->open->discard);
}

static const Atlas__Result *apply_once(Station *station, Atlas__Op *op, bool replayable, bool *durable,
                                       Arena *arena, GError **error)
{
    bool journalled = is_journalled(op);
    op->seq = journalled && replayable ? station->facts.op_seq + 1 : 0;
    g_autoptr(GBytes) packed = message_pack(op);
    bool unsettles = false;
    const Atlas__Result *result = carry_out(station, op, &unsettles, arena, error);
    if (!result)
        return NULL;
    if (journalled && !(replayable && append(station, packed)))
        return database_save(station, error) ? result : NULL;
    g_ptr_array_add(station->pending, g_steal_pointer(&packed));
    station->facts.op_seq += journalled;
    if (journalled && (unsettles || !is_measurable(op)))
        station->needed_seq = station->facts.op_seq;
    *durable = unsettles;
    return result;
}

const Atlas__Result *database_apply(Station *station, Atlas__Op *op, bool replayable, bool *durable,
                                    Arena *arena, GError **error)
{
    assert_locked(&station->lock);
    op->time_ns = op->time_ns ? op->time_ns : clock_wall_ns();
    /* The disk is looked at when a transaction begins. */
    bool needs_room = commit_needs_room(op);
    if ((station->pending->len >= MAX_PENDING || (needs_room && store_is_full(station->store))) &&
        !database_commit(station, needs_room ? error : NULL) && needs_room)
        return NULL;
    if (needs_room && store_is_full(station->store) && !fail_full(error))
        return NULL;
    for (int attempt = 1;; attempt++) {
        g_autoptr(GError) cause = NULL;
        const Atlas__Result *result = apply_once(station, op, replayable, durable, arena, &cause);
        if (result || ((needs_room || !error_is(cause, ENOSPC) || attempt == ATTEMPTS_FOR_ROOM) &&
                       !error_move(error, &cause)))
            return result;
    }
}

uint64_t database_new_id(Station *station, GError **error)
{
    assert_locked(&station->lock);
    if (!station->ids_left) {
        uint64_t first = schema_take_ids(station->store, IDS_AT_A_TIME);
        if (!database_save(station, error))
            return 0;
        /* The last numbers are left for operations that take their own. */
        if (first + STATION_IDS / 16 > station->terms->first_id + STATION_IDS) {
            error_set(error, ENOSPC, "this station has used all of its %" PRIu64 " numbers for files",
                      STATION_IDS);
            return 0;
        }
        station->next_id = first;
        station->ids_left = IDS_AT_A_TIME;
    }
    station->ids_left--;
    return station->next_id++;
}
