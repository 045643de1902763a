#include "station/outbox.h"

#include "base/compress.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/process.h"
#include "mdm/catalog/garbage.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/trash_rows.h"
#include "mdm/catalog/xattrs.h"
#include "station/database.h"

#define MAX_XATTR_BYTES (8 * MIB)
/* The time that a batch is given grows while the link works and is too slow for it. */
#define FIRST_TIMEOUT_US (10 * SECOND_US)
#define LAST_TIMEOUT_US (1200 * SECOND_US)
#define FIRST_PAUSE_US (50 * MILLISECOND_US)
#define LAST_PAUSE_US (600 * SECOND_US)
#define FLUSH_POLL_US (50 * MILLISECOND_US)

enum {
    RESTATED_AT_A_TIME = 256
};

static void add_inode(Store *store, const Attr *attr, Atlas__Trashed *trashed, Atlas__HomeChanges *changes,
                      Arena *arena)
{
    Atlas__HomeInode *row = MESSAGE_NEW(arena, home_inode);
    row->attr = inode_to_wire(store, attr, arena);
    row->xattrs = attr->xattrs ? xattrs_load(store, attr->ino, &row->n_xattrs, arena) : NULL;
    row->writing = S_ISREG(attr->mode) && holds_any(store, attr->ino, true);
    row->trashed = trashed;
    MESSAGE_APPEND(arena, changes, inodes, row);
}

static void add_inodes(Store *store, bool known, Atlas__HomeChanges *changes, Arena *arena)
{
    g_autoptr(GArray) inos = rows_list_changed_inodes(store, known);
    for (unsigned i = 0; i < inos->len; i++) {
        uint64_t ino = g_array_index(inos, uint64_t, i);
        Attr attr = {0};
        bool exists = inode_load(store, ino, &attr, NULL);
        Atlas__Trashed *trashed = exists && !attr.nlink ? rows_load_trashed(store, ino, arena) : NULL;
        if (attr.nlink || trashed)
            add_inode(store, &attr, trashed, changes, arena);
        else if (known)
            MESSAGE_APPEND(arena, changes, gone, ino);
        else if (exists && attr.location.site && garbage_is_unreferenced(store, ino))
            /* Nobody elsewhere can be reading it. */
            rows_doom(store, replica_at(&attr.location));
    }
}

/* The manager may have any of them elsewhere, or not at all. */
static void note_ancestors(Store *store)
{
    for (int known = 0; known <= 1; known++) {
        g_autoptr(GArray) inos = rows_list_changed_inodes(store, known);
        for (unsigned i = 0; i < inos->len; i++)
            for (uint64_t dir = inode_parent(store, g_array_index(inos, uint64_t, i));
                 rows_home_of(store, dir) && rows_note_inode(store, dir, true);)
                dir = inode_parent(store, dir);
    }
}

static void seal(Station *station, Atlas__HomeChanges changes, bool restarts)
{
    Store *store = station->store;
    g_autoptr(Arena) arena = arena_new();
    changes.restates |= station->facts.restate_dir != 0;
    if (changes.restates)
        note_ancestors(store);
    add_inodes(store, true, &changes, arena);
    add_inodes(store, false, &changes, arena);
    rows_add_changed_entries(store, &changes, arena);
    rows_clear_changed(store);
    g_autoptr(GBytes) packed = message_pack(&changes);
    g_autoptr(GBytes) frame = compress_bytes(packed);
    Atlas__HomeBatch batch =
        MESSAGE(home_batch, .seq = ++station->facts.last_seq, .restarts = restarts,
                .changes = {g_bytes_get_size(frame), (uint8_t *)g_bytes_get_data(frame, NULL)});
    rows_add_batch(store, &batch, &station->facts);
    station->facts.changed = station->xattr_bytes = 0;
    station->facts.oldest_ns = 0;
    g_cond_signal(&station->to_send);
}

bool outbox_seal(Station *station, Atlas__HomeChanges *extra, GError **error)
{
    assert_locked(&station->lock);
    if (!extra && !station->facts.changed)
        return true;
    seal(station, extra ? *extra : (Atlas__HomeChanges)ATLAS__HOME_CHANGES__INIT, false);
    if (station->displaced)
        outbox_discard(station);
    return database_commit(station, error);
}

static bool is_full(const Station *station)
{
    return station->facts.changed >= station->session->options.batch_size ||
           station->xattr_bytes >= MAX_XATTR_BYTES;
}

void outbox_seal_if_full(Station *station)
{
    if (is_full(station))
        outbox_seal(station, NULL, NULL);
}

/* Notes some more names of the directory that has been reached. Returns false once it has no more. */
static bool restate_names(Station *station, Arena *arena)
{
    Facts *facts = &station->facts;
    size_t count = 0;
    Atlas__EntryChange **entries = rows_list_entries(station->store, facts->restate_dir, facts->restate_after,
                                                     RESTATED_AT_A_TIME, &count, arena);
    for (size_t i = 0; i < count; i++) {
        facts->changed += rows_note_entry(station->store, entries[i]->dir, entries[i]->name, true);
        database_note_inode(station, entries[i]->ino, true, 1);
        g_strlcpy(facts->restate_after, bytes_text(entries[i]->name), sizeof(facts->restate_after));
        if (is_full(station))
            return true;
    }
    return count == RESTATED_AT_A_TIME;
}

static bool restate_more(Station *station, GError **error)
{
    Facts *facts = &station->facts;
    g_autoptr(Arena) arena = arena_new();
    Atlas__HomeChanges changes = MESSAGE(home_changes, .restates = true);
    do {
        uint64_t dir = rows_next_directory(station->store, facts->restate_dir);
        if (dir != facts->restate_dir)
            *facts->restate_after = '\0';
        facts->restate_dir = dir;
        if (!dir)
            break;
        if (!*facts->restate_after)
            MESSAGE_APPEND(arena, &changes, cleared, dir);
        database_note_inode(station, dir, true, 1);
        if (!restate_names(station, arena)) {
            facts->restate_dir++;
            *facts->restate_after = '\0';
        }
    } while (!is_full(station));
    FOR_EACH_HOME (station)
        if (!facts->restate_dir && home->state == HOME_HELD)
            MESSAGE_APPEND(arena, &changes, restated, home->dir);
    return outbox_seal(station, &changes, error);
}

void outbox_restate(Station *station)
{
    assert_locked(&station->lock);
    rows_drop_batches(station->store, station->facts.last_seq);
    station->facts.acked_seq = 0;
    station->facts.restate_dir = ROOT_INO;
    *station->facts.restate_after = '\0';
    /* What is in the trash has no name, and so would not be found. */
    g_autoptr(GArray) trashed = rows_list_trashed(station->store, false);
    seal(station, (Atlas__HomeChanges)ATLAS__HOME_CHANGES__INIT, true);
    for (unsigned i = 0; i < trashed->len; i++) {
        database_note_inode(station, g_array_index(trashed, uint64_t, i), true, 1);
        if (is_full(station))
            seal(station, (Atlas__HomeChanges)ATLAS__HOME_CHANGES__INIT, false);
    }
}

void outbox_discard(Station *station)
{
    assert_locked(&station->lock);
    rows_drop_batches(station->store, station->facts.last_seq);
    station->facts.last_seq = station->facts.acked_seq = station->facts.restate_dir = 0;
}

static bool add_unsent(const Atlas__HomeBatch *batch, GArray *inos, Arena *arena, GError **error)
{
    g_autoptr(GBytes) packed =
        decompress_bytes(batch->changes.data, batch->changes.len, MAX_HOME_BATCH_BYTES, error);
    const Atlas__HomeChanges *changes =
        packed ? message_unpack(arena, &atlas__home_changes__descriptor, g_bytes_get_data(packed, NULL),
                                g_bytes_get_size(packed), error)
               : NULL;
    for (size_t i = 0; changes && i < changes->n_inodes; i++)
        g_array_append_val(inos, changes->inodes[i]->attr->ino);
    return changes;
}

GArray *outbox_list_unsent(Station *station, GError **error)
{
    assert_locked(&station->lock);
    g_autoptr(GArray) inos = rows_list_changed_inodes(station->store, true);
    g_autoptr(GArray) made = rows_list_changed_inodes(station->store, false);
    g_array_append_vals(inos, made->data, made->len);
    for (uint64_t seq = 0;; seq++) {
        g_autoptr(Arena) arena = arena_new();
        const Atlas__HomeBatch *batch = rows_load_batch(station->store, seq, arena);
        if (!batch)
            return g_steal_pointer(&inos);
        if (!add_unsent(batch, inos, arena, error))
            return NULL;
        seq = batch->seq;
    }
}

bool outbox_is_drained(Station *station)
{
    assert_locked(&station->lock);
    return !station->facts.changed && !station->facts.restate_dir && !rows_any_batch(station->store);
}

/* From now on the manager keeps them, and removes their objects when their time is up. */
static void hand_over_trash(Store *store)
{
    g_autoptr(GArray) inos = rows_list_trashed(store, true);
    for (unsigned i = 0; i < inos->len; i++) {
        Attr attr = {0};
        if (!inode_load(store, g_array_index(inos, uint64_t, i), &attr, NULL))
            continue;
        trash_release(store, attr.ino);
        replicas_delete_of_file(store, attr.ino);
        inode_delete(store, &attr);
    }
}

void outbox_acknowledge(Station *station, uint64_t seq)
{
    assert_locked(&station->lock);
    if (!rows_drop_batches(station->store, seq))
        return;
    station->facts.acked_seq = seq;
    if (!rows_any_batch(station->store))
        hand_over_trash(station->store);
    g_cond_broadcast(&station->changed);
}

bool outbox_flush(Station *station, int64_t deadline_us, GError **error)
{
    if (!outbox_seal(station, NULL, error))
        return false;
    int64_t started_us = clock_now_us();
    for (uint64_t seq = station->facts.last_seq;
         station->facts.acked_seq < MIN(seq, station->facts.last_seq);) {
        if (station->problems[PROBLEM_TERMS] || station->problems[PROBLEM_SENDING])
            return fail(error, EIO,
                        "the manager does not take this station's changes: see 'atlasctl status'");
        if (!uplink_is_patient(station->session->uplink, clock_now_us() - started_us))
            return fail(error, EHOSTUNREACH, "this machine is cut off from the manager");
        if (clock_now_us() > deadline_us)
            return fail(error, ETIMEDOUT, "the manager has not taken this station's changes in time");
        state_wait(station, clock_now_us() + FLUSH_POLL_US);
    }
    return true;
}

/* The manager would pass over the rows of a home that it has yet to grant again. */
static bool may_send(const Station *station)
{
    FOR_EACH_HOME (station)
        if (home->state == HOME_HELD && !home->grant)
            return false;
    return station->met && !station->displaced;
}

static Atlas__HomeBatch *await_batch(Station *station, Arena *arena, GError **error)
{
    LOCK(station);
    for (int64_t due_us = 0;;) {
        Atlas__HomeBatch *batch = may_send(station) ? rows_load_batch(station->store, 0, arena) : NULL;
        if (!database_check(station, error))
            return NULL;
        if (batch) {
            batch->station = MESSAGE_NEW(arena, station_id);
            batch->station->site = (char *)station->name;
            batch->station->catalog = station->facts.catalog;
            return batch;
        }
        if (!may_send(station) || (!station->facts.changed && !station->facts.restate_dir)) {
            g_cond_wait(&station->to_send, &station->lock);
            continue;
        }
        due_us = due_us ? due_us : clock_now_us() + station->session->options.batch_us;
        if (!station->facts.restate_dir && g_cond_wait_until(&station->to_send, &station->lock, due_us))
            continue;
        if (station->facts.restate_dir ? !restate_more(station, error) : !outbox_seal(station, NULL, error))
            return NULL;
    }
}

static bool send_batch(Station *station, int64_t timeout_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__HomeBatch *batch = await_batch(station, arena, error);
    if (!batch)
        return false;
    database_sync(station);
    const Atlas__HomeReply *reply =
        fault_pass("outbox.sending", error)
            ? rpc_call(station->session->manager, "UpdateHomes", batch, timeout_us, arena, error)
            : NULL;
    if (!reply || !fault_pass("outbox.answered", error))
        return false;
    uplink_note_answer(station->session->uplink);
    /* The listener hears of it too, and has the station restate. */
    if (reply->seq < batch->seq)
        return fail(error, ESTALE, "the manager has lost batches");
    LOCK(station);
    station->facts.heard_ns = clock_wall_ns();
    if (batch->station->catalog == station->facts.catalog)
        outbox_acknowledge(station, batch->seq);
    state_report(station, PROBLEM_SENDING, NULL);
    return database_commit(station, error);
}

/* A batch that does not fit what the manager has would hold up every later one. Restating is tried once. */
static void take_refusal(Station *station, GError *refusal, bool *restated, int64_t pause_us)
{
    LOCK(station);
    error_prefix(&refusal, "send this station's changes");
    if (!error_is(refusal, ESTALE))
        state_report(station, PROBLEM_SENDING, refusal->message);
    if (error_is(refusal, EINVAL) && !*restated && may_send(station)) {
        outbox_restate(station);
        *restated = database_commit(station, NULL);
    }
    for (uint64_t news = station->news, deadline_us = (uint64_t)(clock_now_us() + pause_us);
         station->news == news && state_wait(station, (int64_t)deadline_us);)
        continue;
}

static void *run_sender(void *context)
{
    Station *station = context;
    bool restated = false;
    for (int64_t timeout_us = FIRST_TIMEOUT_US, pause_us = FIRST_PAUSE_US;;) {
        g_autoptr(GError) error = NULL;
        int64_t started_us = clock_now_us();
        if (send_batch(station, timeout_us, &error)) {
            timeout_us = CLAMP(4 * (clock_now_us() - started_us), FIRST_TIMEOUT_US, timeout_us);
            pause_us = FIRST_PAUSE_US;
        } else if (!rpc_unanswered(error)) {
            take_refusal(station, error, &restated, pause_us);
            pause_us = MIN(pause_us * 2, LAST_PAUSE_US);
        } else if (uplink_recover(station->session->uplink) && error_is(error, ETIMEDOUT)) {
            timeout_us = MIN(timeout_us * 2, LAST_TIMEOUT_US);
        }
    }
    return NULL;
}

void outbox_start(Station *station)
{
    process_start_thread("outbox", run_sender, station);
}
