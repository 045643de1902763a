#include "mdm/namespace/homes.h"

#include "base/error.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/site_rows.h"
#include "mdm/namespace/lost_found.h"

/* One of the homes at or below a directory, or 0. */
static uint64_t find_within(Store *store, uint64_t dir)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const HomeRow *homes = homes_list(store, &count, arena);
    for (size_t i = 0; i < count; i++)
        if (inode_is_within(store, homes[i].dir, dir))
            return homes[i].dir;
    return 0;
}

static bool check_tree(Store *store, const Attr *dir, GError **error)
{
    static const char *const obstacles[OBSTACLE_COUNT] = {
        [OBSTACLE_WRITER] = "is open for writing",
        [OBSTACLE_OUTSIDE_LINK] = "also has a name outside it",
        [OBSTACLE_PACK] = "lies in a pack: copy the tree to a directory with another layout",
        [OBSTACLE_ADOPTED] = "has been adopted: copy the tree to another directory"};
    if (dir->ino == ROOT_INO)
        return fail(error, EINVAL, "the root cannot be a home: give the station a directory of its own");
    uint64_t other = dir->home ? dir->home : find_within(store, dir->ino);
    if (other) {
        g_autofree char *path = inode_path(store, other);
        return fail(error, EINVAL, "homes cannot be nested, and %s is one already", path);
    }
    for (Obstacle obstacle = 0; obstacle < OBSTACLE_COUNT; obstacle++) {
        uint64_t ino = homes_find_obstacle(store, dir->ino, obstacle);
        g_autofree char *path = ino ? inode_path(store, ino) : NULL;
        if (ino)
            return fail(error, obstacle == OBSTACLE_WRITER ? EBUSY : EINVAL,
                        "it cannot become a home, because %s %s", path, obstacles[obstacle]);
    }
    return true;
}

static bool find_site(Change *change, const char *name, uint32_t *id, GError **error)
{
    size_t count = 0;
    const SiteRow *sites = site_rows_list(change->store, &count, change->arena);
    for (size_t i = 0; i < count; i++) {
        if (!g_str_equal(sites[i].name, name))
            continue;
        *id = sites[i].id;
        return sites[i].mode == SITE_ACTIVE ||
               fail(error, EINVAL, "home=%s: that site is being drained, or has been removed", name);
    }
    return fail(error, EINVAL, "home=%s: there is no site named '%s'", name, name);
}

static bool fail_recalling(Change *change, const HomeRow *home, GError **error)
{
    const char *site = homes_site_name(change->store, home->dir, change->arena);
    RecallProgress progress = stations_recall(change->manager->stations, home->site, home->dir);
    if (progress == RECALL_PENDING)
        return fail(error, EINPROGRESS, "the station of site %s is giving the home up", site);
    stations_end_recall(change->manager->stations, home->site);
    if (progress == RECALL_BUSY)
        return fail(error, EBUSY, "the station of site %s has a file open for writing in this home", site);
    return fail(
        error, EBUSY,
        "the station of site %s does not answer, and may have changes that it has not sent: wait until "
        "it is connected, or use --force if it is gone",
        site);
}

static void oust(Change *change, const HomeRow *home)
{
    StationRow station;
    if (station_load(change->store, home->site, &station, change->arena)) {
        station.state = STATION_OUSTED;
        station_save(change->store, &station, change->arena);
    }
    g_autofree char *path = inode_path(change->store, home->dir);
    lost_found_report(
        change,
        "%s was taken by force from the station of site %s: if that returns, what it had not sent "
        "goes to /lost+found",
        path, homes_site_name(change->store, home->dir, change->arena));
}

bool homes_set(Change *change, Attr *dir, const char *site, bool force, GError **error)
{
    Store *store = change->store;
    HomeRow old = {0};
    HomeRow new = {.dir = dir->ino};
    bool was_home = home_load(store, dir->ino, &old);
    if (site && !find_site(change, site, &new.site, error))
        return false;
    if (old.site == new.site && !(force && was_home))
        return true;
    if (!was_home && !check_tree(store, dir, error))
        return false;
    if (old.grant && !force)
        return fail_recalling(change, &old, error);
    if (old.grant)
        oust(change, &old);
    if (was_home) {
        stations_end_recall(change->manager->stations, old.site);
        g_array_append_vals(change->stations, &(uint64_t){old.site}, 1);
    }
    if (site)
        home_save(store, &new);
    else
        home_delete(store, dir->ino);
    dir->home = site ? dir->ino : 0;
    homes_mark_tree(store, dir->ino, dir->home);
    /* No client may go on changing the tree under a lease. */
    change->claim.moves_placement = true;
    change->rescans |= EVENT_REPLICAS;
    return true;
}

bool homes_check_movable(Change *change, const Attr *attr, GError **error)
{
    uint64_t home = S_ISDIR(attr->mode) && policies_in_use(change->manager, POLICY_HOME)
                        ? find_within(change->store, attr->ino)
                        : 0;
    g_autofree char *path = home ? inode_path(change->store, home) : NULL;
    return !home ||
           fail(error, EBUSY, "%s is a home, and stays where it is until that policy is unset", path);
}

void homes_find_sites(Store *store, const Attr *dir, GArray *sites)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const HomeRow *homes = homes_list(store, &count, arena);
    for (const HomeRow *home = homes; home < homes + count; home++) {
        bool listed = false;
        for (unsigned i = 0; i < sites->len; i++)
            listed |= g_array_index(sites, uint64_t, i) == home->site;
        if (!listed && (dir->home ? dir->home == home->dir : inode_is_within(store, home->dir, dir->ino)))
            g_array_append_vals(sites, &(uint64_t){home->site}, 1);
    }
}

void homes_note_change(Change *change, const Attr *dir)
{
    if (S_ISDIR(dir->mode) && policies_in_use(change->manager, POLICY_HOME))
        homes_find_sites(change->store, dir, change->stations);
}

bool homes_check_none_on(Store *store, uint32_t site, GError **error)
{
    uint64_t home = homes_first_on(store, site);
    g_autofree char *path = home ? inode_path(store, home) : NULL;
    return !home || fail(error, EBUSY, "%s is a home of that site: first use 'atlasctl policy unset %s home'",
                         path, path);
}
