#include "station/listener.h"

#include "base/error.h"
#include "base/process.h"
#include "station/database.h"
#include "station/fetch.h"
#include "station/outbox.h"
#include "station/rescue.h"
#include "station/terms.h"
#include "station/upkeep.h"

#define ANSWER_US (10 * SECOND_US)
#define WORK_US SECOND_US
/* Between calls that cannot wait for news: while a home is being handed over, and for any other reason. */
#define HANDOVER_POLL_US (50 * MILLISECOND_US)
#define POLL_US SECOND_US
#define FIRST_RETRY_US (250 * MILLISECOND_US)
#define LAST_RETRY_US (600 * SECOND_US)

/* Work that is tried again, ever more seldom, until it is done. */
typedef struct {
    int64_t due_us, pause_us;
} Retry;

typedef struct {
    Station *station;
    uint64_t flush, flushed;
    Pass pass;
    Retry absent, fetching, rescue, refusal;
    bool rescuing; /* there is more of that to do at once */
    GArray *repaired;
} Listener;

static bool is_due(const Retry *retry)
{
    return clock_now_us() >= retry->due_us;
}

static void postpone(Retry *retry)
{
    retry->pause_us = CLAMP(retry->pause_us * 2, FIRST_RETRY_US, LAST_RETRY_US);
    retry->due_us = clock_now_us() + retry->pause_us;
}

/* Whether it is due before a call that waits for news would end. */
static bool is_near(const Retry *retry)
{
    return retry->pause_us && retry->pause_us < STATION_WATCH_US / 4;
}

/* Being cut off is no problem to report. */
static void note_outcome(Station *station, Problem problem, Retry *retry, const GError *error)
{
    LOCK(station);
    bool unanswered = rpc_unanswered(error) || error_is(error, EHOSTUNREACH);
    if (!unanswered)
        state_report(station, problem, error ? error->message : NULL);
    if (error && !unanswered)
        postpone(retry);
    else
        *retry = error ? (Retry){clock_now_us() + FIRST_RETRY_US, FIRST_RETRY_US} : (Retry){0};
}

static bool fetch_repaired(Listener *listener, GError **error)
{
    GArray *inos = listener->repaired;
    g_autoptr(GError) cause = NULL;
    if (!fetch_file(listener->station, g_array_index(inos, uint64_t, inos->len - 1), false, &cause) &&
        !error_is(cause, ENOENT))
        return error_move(error, &cause);
    g_array_set_size(inos, inos->len - 1);
    return true;
}

static bool has_more_to_fetch(const Listener *listener)
{
    LOCK(listener->station);
    return listener->pass.dirs || listener->repaired->len || state_any_home(listener->station, HOME_LOADING);
}

static void fetch(Listener *listener)
{
    g_autoptr(GError) error = NULL;
    for (int64_t deadline_us = clock_now_us() + WORK_US; !error && clock_now_us() < deadline_us;) {
        bool was_loading = listener->pass.home;
        bool absent = !has_more_to_fetch(listener);
        if (absent && !is_due(&listener->absent))
            break;
        if (absent)
            postpone(&listener->absent);
        if (listener->repaired->len)
            fetch_repaired(listener, &error);
        else
            fetch_step(listener->station, &listener->pass, absent, &error);
        if (was_loading)
            listener->absent = (Retry){0};
    }
    error_prefix(&error, "load this station's homes");
    note_outcome(listener->station, PROBLEM_FETCHING, &listener->fetching, error);
}

static void rescue(Listener *listener)
{
    g_autoptr(GError) error = NULL;
    int64_t deadline_us = clock_now_us() + WORK_US;
    while (rescue_step(listener->station, &listener->rescuing, &error) && listener->rescuing &&
           clock_now_us() < deadline_us)
        continue;
    listener->rescuing &= !error;
    note_outcome(listener->station, PROBLEM_RESCUE, &listener->rescue, error);
    /* Looking whether a file has been closed costs nothing. */
    listener->rescue.due_us = error_is(error, EBUSY) ? 0 : listener->rescue.due_us;
}

/* A home is given up when no file is open for writing there, and the manager has everything. Changes wait
 * meanwhile. If the manager is not heard from, they go on: should it have taken the home, they are rescued.
 */
static bool answer_recall(Station *station, const Atlas__Home *listed, Atlas__HomeWatch *watch, Arena *arena)
{
    Home *home = state_home(station, listed->dir);
    if (!home || home->state > HOME_HELD)
        return false;
    g_autoptr(GArray) written = listed->recalled ? rows_list_written(station->store, home->dir) : NULL;
    home->frozen = written && !written->len && (home->frozen || !rows_any_batch(station->store));
    if (written && written->len)
        MESSAGE_APPEND(arena, watch, busy, home->dir);
    if (home->frozen && outbox_is_drained(station))
        MESSAGE_APPEND(arena, watch, released, home->dir);
    return listed->recalled;
}

static bool has_all_homes(const Station *station)
{
    for (size_t i = 0; i < station->terms->n_homes; i++) {
        const Home *home = state_home(station, station->terms->homes[i]->dir);
        if (!home || home->state != HOME_HELD || !home->grant)
            return false;
    }
    return true;
}

/* Returns how long to pause before the call, or a negative time if that may wait for news. */
static int64_t describe(Listener *listener, Atlas__HomeWatch *watch, Arena *arena)
{
    Station *station = listener->station;
    bool working = listener->rescuing || (has_more_to_fetch(listener) && !listener->fetching.pause_us);
    LOCK(station);
    bool recalled = false;
    for (size_t i = 0; station->met && i < station->terms->n_homes; i++)
        recalled |= answer_recall(station, station->terms->homes[i], watch, arena);
    watch->rescuing = state_any_home(station, HOME_OUSTED) || state_any_home(station, HOME_RESCUED);
    bool complete = station->met && has_all_homes(station);
    station->caught_up |= complete && !working;
    if (listener->flush != listener->flushed && complete && !working && !watch->rescuing &&
        !station->facts.restate_dir && outbox_seal(station, NULL, NULL))
        listener->flushed = listener->flush;
    watch->station->catalog = station->facts.catalog;
    watch->digest = station->facts.digest;
    watch->first_id = station->terms ? station->terms->first_id : 0;
    watch->last_seq = station->facts.last_seq;
    watch->acked_seq = station->facts.acked_seq;
    watch->flushed = listener->flushed;
    g_cond_broadcast(&station->changed);
    if (!station->met || working || watch->n_released)
        return 0;
    if (recalled || state_any_home(station, HOME_RESCUED) ||
        (!complete && !watch->rescuing && !listener->fetching.pause_us))
        return HANDOVER_POLL_US;
    bool soon = is_near(&listener->fetching) || is_near(&listener->rescue) ||
                (is_near(&listener->absent) && rows_count_absent(station->store));
    return listener->flush != listener->flushed ? POLL_US / 4 : soon ? POLL_US : -1;
}

static bool take_news(Listener *listener, const Atlas__HomeWatch *watch, const Atlas__HomeNews *news,
                      GError **error)
{
    Station *station = listener->station;
    uplink_note_answer(station->session->uplink);
    bool recalls = false;
    for (size_t i = 0; news->terms && i < news->terms->n_homes; i++)
        recalls |= news->terms->homes[i]->recalled;
    /* The kernel reports a close after close(2) has returned. */
    if ((recalls || news->flush != listener->flush) && station->session->options.await_closes)
        station->session->options.await_closes();
    /* After a flush, the manager takes an object of another size for damaged. */
    g_autoptr(GError) unmeasured = NULL;
    if (recalls || news->flush != listener->flush)
        upkeep_measure_inherited(station, &unmeasured);
    LOCK(station);
    if (unmeasured)
        state_report(station, PROBLEM_SITE, unmeasured->message);
    if (!terms_follow(station, watch, news, error))
        return false;
    if (news->terms || !station->met)
        g_array_append_vals(g_array_set_size(listener->repaired, 0), station->terms->repaired,
                            (unsigned)station->terms->n_repaired);
    if (news->flush != listener->flush)
        listener->absent = listener->fetching = listener->rescue = (Retry){0};
    listener->flush = news->flush;
    station->met = true;
    station->news++;
    g_cond_broadcast(&station->changed);
    g_cond_signal(&station->to_send);
    return !*news->displaced || fail(error, EBUSY, "%s", news->displaced);
}

static void thaw(Station *station)
{
    LOCK(station);
    FOR_EACH_HOME (station)
        home->frozen = false;
    g_cond_broadcast(&station->changed);
}

static bool listen_once(Listener *listener, GError **error)
{
    Station *station = listener->station;
    g_autoptr(Arena) arena = arena_new();
    Atlas__StationId id = MESSAGE(station_id, .site = (char *)station->name);
    Atlas__HomeWatch watch = MESSAGE(home_watch, .station = &id, .host = (char *)g_get_host_name(),
                                     .mount_point = bytes_of(station->session->options.mount_point));
    int64_t pause_us = describe(listener, &watch, arena);
    watch.wait = pause_us < 0;
    if (pause_us > 0)
        g_usleep((gulong)pause_us);
    const Atlas__HomeNews *news = rpc_call(station->session->manager, "WatchHomes", &watch,
                                           ANSWER_US + (watch.wait ? STATION_WATCH_US : 0), arena, error);
    return news && take_news(listener, &watch, news, error);
}

static void *run(void *context)
{
    Station *station = context;
    Listener listener = {station, .repaired = numbers_new()};
    for (bool heard = false;;) {
        g_autoptr(GError) error = NULL;
        heard |= listen_once(&listener, &error) || error_is(error, EBUSY);
        if (error)
            thaw(station);
        if (rpc_unanswered(error) || error_is(error, EHOSTUNREACH)) {
            uplink_recover(station->session->uplink);
            /* The manager may have started again, and counts its flushes anew. */
            listener.flushed = listener.flush = 0;
            continue;
        }
        note_outcome(station, PROBLEM_TERMS, &listener.refusal, error);
        if (heard && is_due(&listener.fetching))
            fetch(&listener);
        if (heard && is_due(&listener.rescue))
            rescue(&listener);
        if (error && !listener.rescuing)
            g_usleep((gulong)MIN(listener.refusal.pause_us, STATION_WATCH_US));
    }
    return NULL;
}

void listener_start(Station *station)
{
    process_start_thread("listener", run, station);
}
