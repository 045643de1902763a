#include "station/station.h"

#include "base/error.h"
#include "base/io.h"
#include "mdm/sites/sites.h"
#include "station/calls.h"
#include "station/database.h"
#include "station/listener.h"
#include "station/outbox.h"
#include "station/upkeep.h"

#include <fcntl.h>
#include <sys/file.h>

#define RETRY_US (50 * MILLISECOND_US)
#define SITE_LOCK_US (3 * SECOND_US)
/* How long a start waits for news, once the station has met the manager. */
#define NEWS_US (500 * MILLISECOND_US)
#define STOP_US (3 * SECOND_US)

/* Nothing is asked for yet, so that a machine which lacks the site's directory is not given its homes. */
static const Atlas__SiteStatus *ask_for_site(Station *station, Arena *arena, GError **error)
{
    Session *session = station->session;
    const Atlas__FederationStatus *status = NULL;
    for (int64_t deadline_us = clock_now_us() + SESSION_CONNECT_TIMEOUT_US; !status; g_usleep(RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        status = rpc_call(session->manager, "Status", MESSAGE_NEW(arena, empty), SESSION_CONNECT_TIMEOUT_US,
                          arena, &cause);
        if (cause &&
            ((!rpc_unanswered(cause) && !error_is(cause, EHOSTUNREACH)) || clock_now_us() > deadline_us)) {
            error_prefix(&cause, "the first mount with home=%s must reach the manager", station->name);
            error_move(error, &cause);
            return NULL;
        }
    }
    site_table_update(session->site_table, status->sites, status->n_sites);
    for (size_t i = 0; i < status->n_sites; i++)
        if (g_str_equal(status->sites[i]->name, station->name) && status->sites[i]->report)
            return site_table_check_paths(session->site_table, error) ? status->sites[i] : NULL;
    error_set(error, EINVAL, "home=%s: there is no site named '%s'", station->name, station->name);
    return NULL;
}

static bool is_patient(void *uplink, int64_t waited_us)
{
    return uplink_is_patient(uplink, waited_us);
}

/* The manager refuses a second station too, but cannot while it is out of reach. */
static bool lock_site(Station *station, GError **error)
{
    g_auto(Fd) entered = root_enter(&station->root, error);
    if (entered < 0)
        return fail_prefix(error, "home=%s needs the site's directory (see the option site.%s)",
                           station->name, station->name);
    station->root_fd = openat(entered, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (station->root_fd < 0)
        return fail_errno(error, "open %s", station->root.path);
    /* Not every filesystem can lock a directory. */
    for (int64_t deadline_us = clock_now_us() + SITE_LOCK_US;
         flock(station->root_fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK; g_usleep(RETRY_US))
        if (clock_now_us() > deadline_us)
            return fail(error, EBUSY,
                        "site %s already has a station: another mount on this machine has home=%s",
                        station->name, station->name);
    return true;
}

static bool enter_site(Station *station, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__SiteStatus *site = station->terms ? NULL : ask_for_site(station, arena, error);
    if (!station->terms && !site)
        return false;
    uint32_t id = site ? site->id : station->terms->site;
    SiteTable *site_table = station->session->site_table;
    site_table_set_own(site_table, id, bytes_text(site ? site->report->root : station->terms->root),
                       is_patient, station->session->uplink);
    site_table_root(site_table, id, &station->root);
    station->manager.own_site = id;
    station->manager.claims = claims_new();
    station->manager.sites = sites_new_own(&station->manager, station->name);
    return lock_site(station, error);
}

/* A first start waits until the homes have been loaded, and fails if the manager refuses. */
static bool await_news(Station *station, GError **error)
{
    LOCK(station);
    bool first = !station->terms;
    listener_start(station);
    for (int64_t deadline_us = clock_now_us() + (first ? SESSION_CONNECT_TIMEOUT_US : NEWS_US);
         !station->caught_up;) {
        const char *problem = station->problems[PROBLEM_TERMS];
        bool cut_off = uplink_is_cut_off(station->session->uplink);
        if (!station->terms && (problem || clock_now_us() > deadline_us))
            return fail(error, EBUSY, "%s", problem ? problem : "the manager does not answer");
        if (station->terms &&
            (problem || station->problems[PROBLEM_FETCHING] || cut_off ||
             (clock_now_us() > deadline_us && !(first && state_any_home(station, HOME_LOADING)))))
            break;
        state_wait(station, clock_now_us() + RETRY_US);
    }
    return true;
}

static bool open_catalog(Station *station, GError **error)
{
    g_autofree char *directory = g_build_filename(station->session->options.cache_directory, "home", NULL);
    LOCK(station);
    return database_open(station, directory, error) && enter_site(station, error) &&
           database_replay(station, directory, error);
}

Station *station_start(Client *client, GError **error)
{
    Station *station = g_new0(Station, 1);
    station->client = client;
    station->session = client->session;
    station->name = client->session->options.home;
    station->calls = calls_of(station);
    client->session->station = &station->calls;
    if (!open_catalog(station, error) || !upkeep_start(station, error))
        return NULL;
    outbox_start(station);
    return await_news(station, error) ? station : NULL;
}

bool station_stop(Station *station, GError **error)
{
    g_autoptr(GError) unsettled = NULL;
    g_autoptr(GError) unsent = NULL;
    if (!upkeep_settle(station, &unsettled))
        g_warning("%s", unsettled->message);
    /* The lock is kept, so that the other threads do no more. */
    g_mutex_lock(&station->lock);
    if (!outbox_flush(station, clock_now_us() + STOP_US, &unsent))
        g_message("changes wait in %s for the next mount: %s", station->catalog_path, unsent->message);
    return database_save(station, error) && journal_clear(station->journal, error);
}
