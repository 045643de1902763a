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
    SmallFile **files;
} SiteUpload;

static SiteUpload *upload_for(Session *session, GArray *uploads, uint32_t site, Arena *arena)
{
    for (unsigned i = uploads->len; i > 0; i--) {
        SiteUpload *last = &g_array_index(uploads, SiteUpload, i - 1);
        if (last->site == site)
            return last;
    }
    g_array_append_vals(
        uploads, &(SiteUpload){.session = session, .site = site, .bundle = MESSAGE_NEW(arena, bundle)}, 1);
    return &g_array_index(uploads, SiteUpload, uploads->len - 1);
}

static void add_file(SiteUpload *upload, SmallFile *file, Arena *arena)
{
    /* A new tag each time: an attempt that timed out may yet be carried out, and must hit nothing in use. */
    Atlas__Placed *placed = file->update->placed;
    placed->tag = replica_new_tag();
    Atlas__Parcel *wire = MESSAGE_NEW(arena, parcel);
    wire->path = bytes_of(arena_text(arena, object_path(placed->object, placed->tag).text));
    wire->data.data = (uint8_t *)g_bytes_get_data(file->record->body, &wire->data.len);
    size_t count = upload->bundle->n_parcels;
    ARENA_APPEND(arena, upload->files, count, file);
    MESSAGE_APPEND(arena, upload->bundle, parcels, wire);
}

static void store(void *item)
{
    SiteUpload *upload = item;
    g_autoptr(Arena) arena = arena_new();
    HttpCall call = {.route = ROUTE_STORE, .request = upload->bundle, .stall_us = STALL_US};
    if (!site_table_post_message(upload->session->site_table, upload->site, call, false,
                                 &atlas__empty__descriptor, arena, &upload->error))
        return;
    for (size_t i = 0; i < upload->bundle->n_parcels; i++) {
        Atlas__Update *update = upload->files[i]->update;
        update->placed->site = upload->site;
        cache_set_replica(upload->session->cache, update->ino, update->placed);
    }
}

/* Tries each site that the files may go to. Fails, with the last refusal, if any is left without one. */
static bool store_on_sites(Session *session, GArray *files, GError **error)
{
    g_autoptr(GArray) avoid = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GError) refusal = g_error_new(ATLAS_ERROR, EIO, "no site that it may go to is up and has room");
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GArray) uploads = g_array_new(FALSE, FALSE, sizeof(SiteUpload));
        bool unplaced = false;
        for (unsigned i = 0; i < files->len; i++) {
            SmallFile *file = &g_array_index(files, SmallFile, i);
            if (file->update->placed->site)
                continue;
            uint32_t site = site_table_choose(session->site_table, file->record->sites, avoid,
                                              MAX(file->update->size, 1));
            if (site)
                add_file(upload_for(session, uploads, site, arena), file, arena);
            unplaced |= !site;
        }
        if (!uploads->len)
            return !unplaced || error_move(error, &refusal);
        parallel_each(store, uploads->data, uploads->len, sizeof(SiteUpload), uploads->len);
        for (unsigned i = 0; i < uploads->len; i++) {
            SiteUpload *upload = &g_array_index(uploads, SiteUpload, i);
            if (!upload->error)
                continue;
            g_array_append_val(avoid, upload->site);
            g_error_free(refusal);
            refusal = upload->error;
        }
    }
}

static char *unsent_directory(const Session *session)
{
    return g_build_filename(session->options.cache_directory, "unsent", NULL);
}

static bool set_aside(Session *session, GArray *files, const GError *cause)
{
    g_autofree char *directory = unsent_directory(session);
    g_autoptr(Arena) arena = arena_new();
    /* If the manager cannot be reached either, it is this machine that is cut off, and waiting is better. */
    if (!rpc_call(session->manager, "Status", MESSAGE_NEW(arena, empty), PROBE_TIMEOUT_US, arena, NULL))
        return false;
    unsigned count = 0;
    for (unsigned i = 0; i < files->len; i++) {
        const SmallFile *file = &g_array_index(files, SmallFile, i);
        if (file->update->placed->site)
            continue;
        g_autofree char *path = g_strdup_printf("%s/%" PRIx64, directory, file->update->placed->object);
        if (!record_save(file->record, path, NULL))
            return false;
        failures_note(session->failures, file->update->ino, error_is(cause, ENOSPC) ? ENOSPC : EIO);
        count++;
    }
    batcher_report(session->batcher, "%u closed %s on %s in %s until a site takes the bytes: %s", count,
                   count == 1 ? "file waits" : "files wait", g_get_host_name(), directory, cause->message);
    return true;
}

void small_file_upload_send(Session *session, GArray *files)
{
    for (;; g_usleep(RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        if (!files->len || store_on_sites(session, files, &cause) || set_aside(session, files, cause))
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
    g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(SmallFile));
    g_array_append_vals(files, &(SmallFile){&record, op->update}, 1);
    /* The supply is queued behind the update that it completes. */
    Atlas__Supply supply = MESSAGE(supply, .placed = op->update->placed);
    if (store_on_sites(session, files, NULL) &&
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
