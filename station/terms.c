#include "station/terms.h"

#include "base/error.h"
#include "base/random.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/quotas.h"
#include "station/database.h"
#include "station/outbox.h"

/* More numbers than a station is likely to have used since its disk was copied. */
#define IDS_OF_A_LOST_PAST (STATION_IDS / 16)

Atlas__PathStep *terms_find_step(const Station *station, uint64_t dir, const ProtobufCBinaryData *name)
{
    assert_locked(&station->lock);
    for (size_t i = 0; station->terms && i < station->terms->n_steps; i++) {
        Atlas__PathStep *step = station->terms->steps[i];
        if (name ? step->dir == dir && bytes_equal(step->name, *name) : step->attr->ino == dir)
            return step;
    }
    return NULL;
}

static void apply_policies(Station *station)
{
    Store *store = station->store;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) dirs = rows_list_policy_directories(store);
    rows_drop_policies(store);
    for (size_t i = 0; i < station->terms->n_policies; i++) {
        rows_add_policy(store, station->terms->policies[i]);
        g_array_append_val(dirs, station->terms->policies[i]->dir);
    }
    for (unsigned i = 0; i < dirs->len; i++) {
        Attr attr = {0};
        if (!inode_load(store, g_array_index(dirs, uint64_t, i), &attr, NULL))
            continue;
        attr.xattrs = xattrs_measure(store, attr.ino).count;
        inode_save(store, &attr);
        quotas_set(&(Change){.store = store, .arena = arena}, attr.ino);
    }
}

/* A home that is being rescued keeps its rows, whatever the terms now say of them. */
void terms_apply(Station *station)
{
    assert_locked(&station->lock);
    Store *store = station->store;
    for (size_t i = 0; i < station->terms->n_steps; i++) {
        const Atlas__PathStep *step = station->terms->steps[i];
        Attr attr = attr_from_wire(step->attr);
        if (!attr.home && !rows_home_of(store, attr.ino) && !inode_insert(store, &attr, bytes_of("")))
            inode_save(store, &attr);
        if (step->dir && !rows_home_of(store, step->dir) && !entry_find(store, step->dir, step->name))
            entry_add(store, step->dir, step->name, attr.ino);
    }
    apply_policies(station);
}

static bool is_above_a_home(const Atlas__Terms *terms, uint64_t dir)
{
    for (size_t i = 0; i < terms->n_steps; i++)
        if (terms->steps[i]->attr->ino == dir)
            return !terms->steps[i]->attr->home;
    return false;
}

static bool check_terms(const Station *station, const Atlas__Terms *terms, GError **error)
{
    for (size_t i = 0; i < terms->n_steps; i++)
        if (!terms->steps[i]->attr)
            return fail(error, EBADMSG, "the manager's answer is malformed");
    return terms->site == station->manager.own_site ||
           fail(error, ESTALE, "site %s has another number in the manager's catalog than it had: mount again",
                station->name);
}

static void replace_terms(Station *station, const Atlas__HomeNews *news)
{
    Store *store = station->store;
    for (size_t i = 0; station->terms && i < station->terms->n_steps; i++) {
        const Atlas__PathStep *step = station->terms->steps[i];
        Attr attr = {0};
        if (step->dir && !rows_home_of(store, step->dir))
            entry_remove(store, step->dir, step->name);
        if (!is_above_a_home(news->terms, step->attr->ino) &&
            inode_load(store, step->attr->ino, &attr, NULL) && !attr.home && attr.ino != ROOT_INO)
            inode_delete(store, &attr);
    }
    if (!station->terms || station->terms->first_id != news->terms->first_id) {
        rows_set_next_id(store, news->terms->first_id);
        station->ids_left = 0;
    }
    g_autoptr(Arena) arena = arena_new();
    rows_save_terms(store, news->terms, arena);
    station->facts.digest = news->digest;
    database_load_terms(station);
    if (station->terms)
        terms_apply(station);
}

static void drop_home(Station *station, Home *home)
{
    rows_drop_home(station->store, home->dir);
    g_array_remove_index(station->homes, (unsigned)(home - (Home *)station->homes->data));
    terms_apply(station);
}

bool terms_drop_home(Station *station, uint64_t dir, GError **error)
{
    /* Its rows must not be taken for files that have been removed. */
    if (!outbox_seal(station, NULL, error))
        return false;
    drop_home(station, state_home(station, dir));
    return database_save(station, error);
}

static bool oust(Station *station, Home *home, bool wholly, GError **error)
{
    g_autoptr(GArray) unsent = outbox_list_unsent(station, error);
    if (!unsent)
        return false;
    g_autoptr(GArray) written = rows_list_written(station->store, home->dir);
    g_array_append_vals(unsent, written->data, written->len);
    home->wholly =
        wholly || station->facts.restate_dir || (!station->facts.acked_seq && station->facts.last_seq > 1);
    if (home->wholly)
        rows_add_rescue(station->store, home->dir, 0);
    for (unsigned i = 0; i < unsent->len; i++)
        rows_add_rescue(station->store, home->dir, g_array_index(unsent, uint64_t, i));
    g_message("%s is no longer a home of this station", home->path);
    g_autofree char *refuge =
        g_strconcat("/lost+found/", station->name, "-", clock_stamp(clock_wall_ns()).text, home->path, NULL);
    home->path = g_intern_string(refuge);
    home->state = HOME_OUSTED;
    home->frozen = false;
    rows_save_home(station->store, home);
    return true;
}

static const Atlas__Home *find_listed(const Atlas__Terms *terms, uint64_t dir)
{
    for (size_t i = 0; i < terms->n_homes; i++)
        if (terms->homes[i]->dir == dir)
            return terms->homes[i];
    return NULL;
}

/* With `lost`, the manager lacks batches that it had acknowledged. With `disowned`, none is kept. */
static bool review_homes(Station *station, bool lost, bool disowned, GError **error)
{
    for (unsigned i = station->homes->len; i > 0; i--) {
        Home *home = &g_array_index(station->homes, Home, i - 1);
        const Atlas__Home *listed = disowned ? NULL : find_listed(station->terms, home->dir);
        if (home->state > HOME_HELD || (listed && listed->grant == home->grant))
            continue;
        if (home->state == HOME_LOADING) {
            drop_home(station, home);
        } else if (listed && (lost || !home->grant)) {
            home->grant = listed->grant;
            rows_save_home(station->store, home);
        } else if (!oust(station, home, lost, error)) {
            return false;
        }
    }
    return true;
}

static void accept_grants(Station *station)
{
    if (state_any_home(station, HOME_OUSTED) || state_any_home(station, HOME_RESCUED))
        return;
    for (size_t i = 0; i < station->terms->n_homes; i++) {
        const Atlas__Home *listed = station->terms->homes[i];
        if (!listed->grant || state_home(station, listed->dir))
            continue;
        g_autofree char *path = inode_path(station->store, listed->dir);
        Home home = {listed->dir, listed->grant, HOME_LOADING, .path = g_intern_string(path)};
        rows_save_home(station->store, &home);
        g_array_append_val(station->homes, home);
    }
}

/* Its cache directory has been put back from a copy, so it does not have what it has sent. */
static void start_afresh(Station *station)
{
    g_warning("the manager has later changes of this station than %s has", station->catalog_path);
    station->facts.catalog = random_id();
    schema_take_ids(station->store, IDS_OF_A_LOST_PAST);
    station->ids_left = 0;
}

bool terms_follow(Station *station, const Atlas__HomeWatch *watch, const Atlas__HomeNews *news,
                  GError **error)
{
    assert_locked(&station->lock);
    if (news->terms ? !check_terms(station, news->terms, error)
                    : !station->terms && !fail(error, EBADMSG, "the manager's answer is malformed"))
        return false;
    uint64_t before = store_changes(station->store);
    bool outdated = !*news->displaced && news->seq > station->facts.last_seq;
    bool disowned = *news->displaced || outdated;
    bool lost = !disowned && news->seq < watch->acked_seq;
    if (news->terms)
        replace_terms(station, news);
    if (!disowned && !lost)
        outbox_acknowledge(station, news->seq);
    if (!database_check(station, error))
        return false;
    if (!review_homes(station, lost, disowned, error))
        return database_undo(station);
    if (outdated)
        start_afresh(station);
    if (disowned)
        outbox_discard(station);
    else
        accept_grants(station);
    if (lost) {
        g_warning(
            "the manager lacks changes that it had taken, as after a restore: every home is sent again");
        outbox_restate(station);
    }
    /* Others add to the quotas above a home. The manager's count is whole once it has all of the station's.
     */
    for (size_t i = 0;
         i < news->n_quotas && news->seq == station->facts.last_seq && outbox_is_drained(station); i++)
        rows_set_quota_use(station->store, news->quotas[i]);
    station->facts.heard_ns = clock_wall_ns();
    if (store_changes(station->store) != before && !database_save(station, error))
        return false;
    station->displaced = disowned;
    return true;
}
