#include "client/session/small_file_upload.h"

#include "base/error.h"

#include "base/parallel.h"
#include "base/paths.h"
#include "base/process.h"
#include "client/objects/site_table.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/failures.h"
#include "dcm/routes.h"
#include "proto/site.pb-c.h"

#include <glib/gstdio.h>
#include <inttypes.h>

/* Short, since every later change waits behind an upload, and another site may do. */
#define STALL_US (5 * SECOND_US)
#define PROBE_TIMEOUT_US (3 * SECOND_US)
#define RETRY_US SECOND_US

typedef struct {
    Session *session;
    uint32_t site;
    Atlas__Bundle *bundle;
    GError *error;
    SmallFile **parcels;
} Load;

static Load *load_for(Session *session, GArray *loads, uint32_t site, Arena *arena)
{
    for (unsigned i = loads->len; i > 0; i--) {
        Load *last = &g_array_index(loads, Load, i - 1);
        if (last->site == site)
            return last;
    }
    g_array_append_vals(loads,
                        &(Load){.session = session, .site = site, .bundle = MESSAGE_NEW(arena, bundle)}, 1);
    return &g_array_index(loads, Load, loads->len - 1);
}

static void add_parcel(Load *load, SmallFile *parcel, Arena *arena)
{
    /* A new tag each time: an attempt that timed out may yet be carried out, and must hit nothing in use. */
    Atlas__Placed *placed = parcel->update->placed;
    placed->tag = replica_new_tag();
    Atlas__Parcel *wire = MESSAGE_NEW(arena, parcel);
    wire->path = bytes_of(arena_text(arena, object_path(placed->object, placed->tag).text));
    wire->data.data = (uint8_t *)g_bytes_get_data(parcel->record->body, &wire->data.len);
    size_t count = load->bundle->n_parcels;
    ARENA_APPEND(arena, load->parcels, count, parcel);
    MESSAGE_APPEND(arena, load->bundle, parcels, wire);
}

static void store(void *item)
{
    Load *load = item;
    g_autoptr(Arena) arena = arena_new();
    HttpCall call = {.route = ROUTE_STORE, .request = load->bundle, .stall_us = STALL_US};
    if (!site_table_post_message(load->session->site_table, load->site, call, false,
                                 &atlas__empty__descriptor, arena, &load->error))
        return;
    for (size_t i = 0; i < load->bundle->n_parcels; i++) {
        Atlas__Update *update = load->parcels[i]->update;
        update->placed->site = load->site;
        cache_set_replica(load->session->cache, update->ino, update->placed);
    }
}

/* Tries each site that the parcels may go to. Fails, with the last refusal, if any is left without one. */
static bool deliver(Session *session, GArray *parcels, GError **error)
{
    g_autoptr(GArray) avoid = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GError) refusal = g_error_new(ATLAS_ERROR, EIO, "no site that it may go to is up and has room");
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GArray) loads = g_array_new(FALSE, FALSE, sizeof(Load));
        bool stranded = false;
        for (unsigned i = 0; i < parcels->len; i++) {
            SmallFile *parcel = &g_array_index(parcels, SmallFile, i);
            if (parcel->update->placed->site)
                continue;
            uint32_t site = site_table_choose(session->site_table, parcel->record->sites, avoid,
                                              MAX(parcel->update->size, 1));
            if (site)
                add_parcel(load_for(session, loads, site, arena), parcel, arena);
            stranded |= !site;
        }
        if (!loads->len)
            return !stranded || error_move(error, &refusal);
        parallel_each(store, loads->data, loads->len, sizeof(Load), loads->len);
        for (unsigned i = 0; i < loads->len; i++) {
            Load *load = &g_array_index(loads, Load, i);
            if (!load->error)
                continue;
            g_array_append_val(avoid, load->site);
            g_error_free(refusal);
            refusal = load->error;
        }
    }
}

static char *unsent_directory(const Session *session)
{
    return g_build_filename(session->options.cache_directory, "unsent", NULL);
}

static bool set_aside(Session *session, GArray *parcels, const GError *cause)
{
    g_autofree char *directory = unsent_directory(session);
    g_autoptr(Arena) arena = arena_new();
    /* If the manager cannot be reached either, it is this machine that is cut off, and waiting is better. */
    if (!rpc_call(session->manager, "Status", MESSAGE_NEW(arena, empty), PROBE_TIMEOUT_US, arena, NULL))
        return false;
    unsigned count = 0;
    for (unsigned i = 0; i < parcels->len; i++) {
        const SmallFile *parcel = &g_array_index(parcels, SmallFile, i);
        if (parcel->update->placed->site)
            continue;
        g_autofree char *path = g_strdup_printf("%s/%" PRIx64, directory, parcel->update->placed->object);
        if (!record_save(parcel->record, path, NULL))
            return false;
        failures_note(session->failures, parcel->update->ino, error_is(cause, ENOSPC) ? ENOSPC : EIO);
        count++;
    }
    batcher_report(session->batcher, "%u closed %s on %s in %s until a site takes the bytes: %s", count,
                   count == 1 ? "file waits" : "files wait", g_get_host_name(), directory, cause->message);
    return true;
}

void small_file_upload_send(Session *session, GArray *parcels)
{
    for (;; g_usleep(RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        if (!parcels->len || deliver(session, parcels, &cause) || set_aside(session, parcels, cause))
            return;
    }
}

static void retry(Session *session, const char *path)
{
    g_autoptr(Arena) arena = arena_new();
    g_auto(Record) record = {0};
    Atlas__Op *op =
        record_load(&record, path, NULL) && record.body ? record_unpack(&record, arena, NULL) : NULL;
    if (!op)
        return;
    g_autoptr(GArray) parcels = g_array_new(FALSE, FALSE, sizeof(SmallFile));
    g_array_append_vals(parcels, &(SmallFile){&record, op->update}, 1);
    /* The supply is queued behind the update that it completes. */
    Atlas__Supply supply = ATLAS__SUPPLY__INIT;
    supply.placed = op->update->placed;
    if (deliver(session, parcels, NULL) &&
        batcher_call(session->batcher, &OP(SUPPLY, supply, &supply), true, arena, NULL))
        g_unlink(path);
}

static void *run_retries(void *context)
{
    g_autofree char *directory = unsent_directory(context);
    for (;; g_usleep(RETRY_US)) {
        g_autoptr(GDir) listing = g_dir_open(directory, 0, NULL);
        for (const char *name = NULL; listing && (name = g_dir_read_name(listing));) {
            g_autofree char *path = g_build_filename(directory, name, NULL);
            retry(context, path);
        }
    }
    return NULL;
}

void small_file_upload_start_retrying(Session *session)
{
    process_start_thread("unsent", run_retries, session);
}

bool small_file_upload_is_waiting(const Session *session)
{
    g_autofree char *directory = unsent_directory(session);
    g_autoptr(GDir) listing = g_dir_open(directory, 0, NULL);
    return listing && g_dir_read_name(listing);
}
