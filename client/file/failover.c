/* Failover is what a reader does when a replica fails, or ends before the file should.
 *
 * The reader first tries the other replicas that it knows of. That needs no manager, which is only told of
 * the trouble in the background. If no replica is left, the reader has the manager check the file, and
 * starts once more with the replicas that the manager then names. */
#include "client/file/content.h"

#include "base/error.h"
#include "base/parallel.h"
#include "client/objects/site_table.h"
#include "client/session/cache.h"

#include <inttypes.h>

#define PREPARE_TIMEOUT_US (5 * SECOND_US)

enum {
    MAX_ATTEMPTS = 64
};

typedef struct {
    Client *client;
    uint64_t ino;
} Suspect;

static void ask_for_check(void *item)
{
    g_autofree Suspect *suspect = item;
    g_autoptr(Arena) arena = arena_new();
    Atlas__PrepareRequest request = MESSAGE(prepare_request, .ino = suspect->ino);
    rpc_call(suspect->client->session->manager, "Prepare", &request, PREPARE_TIMEOUT_US, arena, NULL);
}

static bool try_another(Content *content, uint64_t offset)
{
    WRITE_LOCK_BACKING(content);
    if (!extents_fail_over(content->backing.extents, offset))
        return false;
    LOCK_STATE(content);
    content_follow_extents(content);
    return true;
}

/* Sets `*damage` unless the file has been cut short, or is being written. */
static bool explain_early_end(Content *content, Failover *failover, uint64_t offset, GError **damage,
                              GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Location before = content->state.location;
    Opened opened;
    if (!content_ask(content, NULL, &opened, arena, error))
        return false;
    const Location *now = &opened.attr.location;
    if (!location_same_bytes(now, &before))
        return content_attach(content, &opened, content->state.write_hold, error);
    failover->ends_early = opened.result->shared || content->state.write_hold;
    if (!failover->ends_early)
        error_set(damage, EIO,
                  "the object of inode %" PRIu64 " on site %s is damaged: it ends before %" PRIu64 " bytes",
                  content->ino,
                  site_table_name(content->client->session->site_table,
                                  extents_site_at(content->backing.extents, offset)),
                  opened.attr.size);
    return true;
}

static bool start_again(Content *content, bool site_answers, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Opened opened;
    if (site_answers)
        ask_for_check(g_memdup2(&(Suspect){content->client, content->ino}, sizeof(Suspect)));
    if (!content_ask(content, NULL, &opened, arena, error))
        return false;
    cache_set_location(content->client->session->cache, &opened.attr);
    return content_attach(content, &opened, false, error);
}

bool content_fail_over(Content *content, Failover *failover, uint64_t offset, GError **cause, GError **error)
{
    assert_locked(&content->open.lock);
    if (++failover->attempts > MAX_ATTEMPTS)
        return *cause ? error_move(error, cause) : fail(error, EIO, "the file keeps changing");
    if (failover->serial != content->backing.serial || !content->backing.extents) {
        g_clear_error(cause);
        return true;
    }
    if (!*cause && !explain_early_end(content, failover, offset, cause, error))
        return false;
    if (!*cause)
        return true;
    bool cut_off = error_is(*cause, EHOSTUNREACH);
    if ((!cut_off && !error_is(*cause, EIO)) || content->state.write_hold)
        return error_move(error, cause);
    bool site_answers =
        !cut_off && site_table_is_answering(content->client->session->site_table,
                                            extents_site_at(content->backing.extents, offset));
    if (!content->state.pinned && try_another(content, offset)) {
        if (site_answers)
            parallel_start(ask_for_check,
                           g_memdup2(&(Suspect){content->client, content->ino}, sizeof(Suspect)));
    } else if (!cut_off && content->state.at_home) {
        /* The station takes up the replica that the manager puts in its place. */
        parallel_start(ask_for_check, g_memdup2(&(Suspect){content->client, content->ino}, sizeof(Suspect)));
        return error_move(error, cause);
    } else if (cut_off || failover->started_again || !cache_lease_runs(content->client->session->cache) ||
               !start_again(content, site_answers, NULL)) {
        return error_move(error, cause);
    } else {
        failover->started_again = true;
    }
    g_clear_error(cause);
    return true;
}
