#include "station/fetch.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/quota_rows.h"
#include "mdm/catalog/xattrs.h"
#include "station/database.h"
#include "station/outbox.h"
#include "station/terms.h"
#include "station/upkeep.h"

/* The uplink ends a call sooner if the station is cut off. */
static void *ask(Station *station, const char *method, const void *request, Arena *arena, GError **error)
{
    return rpc_call(station->session->manager, method, request, RPC_NO_TIMEOUT, arena, error);
}

static uint32_t own_tag(const Station *station, const Atlas__Extent *extent)
{
    for (size_t i = 0; i < extent->n_replicas; i++)
        if (extent->replicas[i]->site == station->manager.own_site && !extent->replicas[i]->path.len)
            return extent->replicas[i]->tag;
    return 0;
}

static bool is_present(const Station *station, const Atlas__Attr *wire)
{
    for (size_t i = 0; i < wire->n_extents; i++)
        if (!own_tag(station, wire->extents[i]))
            return false;
    return true;
}

static void add_extents(Station *station, const Atlas__Attr *wire)
{
    bool present = is_present(station, wire);
    for (size_t i = 0; i < wire->n_extents; i++) {
        const Atlas__Extent *extent = wire->extents[i];
        Location location = {extent->object, extent->generation, present ? station->manager.own_site : 0,
                             .tag = own_tag(station, extent)};
        objects_add_extent(station->store, wire->ino, extent->start, &location,
                           extent_share(extent->start, extent->length, wire->size));
        rows_settle(station->store, wire->ino, extent->generation);
    }
    if (!present)
        rows_add_absent(station->store, wire->ino);
}

/* A file that the station has written since keeps its own replicas. */
static void take_replicas(Station *station, const Atlas__Attr *wire)
{
    Store *store = station->store;
    Attr attr = {0};
    Location theirs = attr_from_wire(wire).location;
    if (!wire->n_extents || !is_present(station, wire) || !inode_load(store, wire->ino, &attr, NULL) ||
        !attr.home || !attr.location.object || holds_any(store, attr.ino, true))
        return;
    bool repaired = attr.location.site;
    if (repaired && (!location_same_bytes(&attr.location, &theirs) ||
                     (!attr.location.irregular && attr.location.tag == own_tag(station, wire->extents[0]))))
        return;
    replicas_delete_of_file(store, attr.ino);
    objects_detach(store, attr.ino);
    add_extents(station, wire);
    attr.size = wire->size;
    attr.blocks = wire->blocks;
    inode_save(store, &attr);
    /* The manager removes the damaged replica when it hears which the station uses. */
    if (repaired)
        database_note_inode(station, attr.ino, true, attr.xattrs);
}

bool fetch_file(Station *station, uint64_t ino, bool bring, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__PrepareRequest prepare = MESSAGE(prepare_request, .ino = ino, .home = true);
    Atlas__InodeRequest request = MESSAGE(inode_request, .ino = ino);
    const Atlas__Found *found = !bring || ask(station, "Prepare", &prepare, arena, error)
                                    ? ask(station, "GetAttr", &request, arena, error)
                                    : NULL;
    if (!found)
        return fail_prefix(error, "bring inode %" G_GUINT64_FORMAT " to site %s", ino, station->name);
    LOCK(station);
    if (found->attr)
        take_replicas(station, found->attr);
    return database_save(station, error);
}

static void add_inode(Station *station, const Atlas__Attr *wire, const Atlas__Xattrs *xattrs, GArray *added)
{
    Attr attr = attr_from_wire(wire);
    /* The policies come with the terms. */
    attr.xattrs = xattrs ? (uint32_t)xattrs->n_xattrs : 0;
    if (!inode_insert(station->store, &attr, wire->target))
        return;
    for (size_t i = 0; i < attr.xattrs; i++)
        xattr_add(station->store, attr.ino, xattrs->xattrs[i]);
    add_extents(station, wire);
    if (wire->n_extents)
        g_array_append_val(added, attr.ino);
}

/* The attributes in a page, which are those of its entries and then of its directory. */
static const Atlas__Attr *attr_in(const Atlas__Listing *page, size_t index)
{
    return index < page->n_entries ? page->entries[index]->attr : page->dir;
}

static const Atlas__Xattrs **fetch_xattrs(Station *station, const Atlas__Listing *page, Arena *arena,
                                          GError **error)
{
    const Atlas__Xattrs **all =
        (const Atlas__Xattrs **)arena_alloc(arena, (page->n_entries + 1) * sizeof(void *));
    for (size_t i = 0; i <= page->n_entries; i++) {
        Atlas__InodeRequest request = MESSAGE(inode_request, .ino = attr_in(page, i)->ino);
        if (attr_in(page, i)->xattrs && !(all[i] = ask(station, "GetXattrs", &request, arena, error)))
            return NULL;
    }
    return all;
}

static bool is_loading(const Station *station, const Pass *pass)
{
    const Home *home = state_home(station, pass->home);
    return home && home->state == HOME_LOADING && home->grant == pass->grant;
}

/* Gives `below` the directories among its entries. */
static bool load_page(Station *station, const Pass *pass, const Atlas__Listing *page, GArray *below,
                      Arena *arena, GError **error)
{
    for (size_t i = 0; i <= page->n_entries; i++)
        if (attr_in(page, i)->home != pass->home)
            return fail(error, ESTALE, "the directory is no longer a home");
    const Atlas__Xattrs **xattrs = fetch_xattrs(station, page, arena, error);
    if (!xattrs)
        return false;
    LOCK(station);
    g_autoptr(GArray) files = numbers_new();
    for (size_t i = 0; i <= page->n_entries; i++)
        add_inode(station, attr_in(page, i), xattrs[i], files);
    for (size_t i = 0; i < page->n_entries; i++) {
        const Atlas__Entry *entry = page->entries[i];
        if (!entry_find(station->store, page->dir->ino, entry->name))
            entry_add(station->store, page->dir->ino, entry->name, entry->attr->ino);
        if (S_ISDIR(entry->attr->mode))
            g_array_append_val(below, entry->attr->ino);
    }
    if (!database_commit(station, error))
        return false;
    /* An earlier station of the site may have appended to them, and been lost before it could say so. */
    for (unsigned i = 0; i < files->len; i++) {
        if (!upkeep_measure(station, g_array_index(files, uint64_t, i), true, error))
            return false;
        outbox_seal_if_full(station);
    }
    return true;
}

static bool finish_loading(Station *station, const Pass *pass, GError **error)
{
    LOCK(station);
    g_autoptr(Arena) arena = arena_new();
    Home *home = state_home(station, pass->home);
    home->state = HOME_HELD;
    rows_save_home(station->store, home);
    size_t count = 0;
    const Quota *quotas = quotas_list(station->store, &count, arena);
    for (size_t i = 0; i < count; i++)
        if (rows_home_of(station->store, quotas[i].dir) == pass->home)
            quotas_recount(station->store, quotas[i].dir, true);
    terms_apply(station);
    /* Even an empty batch lets the station notice if the manager is restored to a time before this. */
    return outbox_seal(station, &(Atlas__HomeChanges)ATLAS__HOME_CHANGES__INIT, error) &&
           database_save(station, error);
}

static bool take_page(Station *station, const Atlas__Listing *page, GError **error)
{
    LOCK(station);
    uint64_t before = store_changes(station->store);
    for (size_t i = 0; i < page->n_entries; i++)
        take_replicas(station, page->entries[i]->attr);
    return store_changes(station->store) == before || database_save(station, error);
}

static void start_pass(Station *station, Pass *pass, bool absent)
{
    LOCK(station);
    if (pass->home && !is_loading(station, pass))
        g_clear_pointer(&pass->dirs, g_array_unref);
    if (pass->dirs)
        return;
    *pass = (Pass){0};
    FOR_EACH_HOME (station)
        if (home->state == HOME_LOADING) {
            *pass = (Pass){home->dir, home->grant, g_array_append_val(numbers_new(), home->dir), ""};
            return;
        }
    if (absent)
        rows_prune_absent(station->store);
    if (absent && rows_count_absent(station->store))
        pass->dirs = rows_list_absent_directories(station->store);
}

static bool end_pass(Station *station, Pass *pass, GError **error)
{
    if (pass->home && !finish_loading(station, pass, error))
        return false;
    g_clear_pointer(&pass->dirs, g_array_unref);
    LOCK(station);
    rows_prune_absent(station->store);
    return true;
}

bool fetch_step(Station *station, Pass *pass, bool absent, GError **error)
{
    start_pass(station, pass, absent);
    if (!pass->dirs || !pass->dirs->len)
        return !pass->dirs || end_pass(station, pass, error);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) below = numbers_new();
    g_autoptr(GError) cause = NULL;
    Atlas__ListRequest request =
        MESSAGE(list_request, .dir = g_array_index(pass->dirs, uint64_t, pass->dirs->len - 1),
                .after = bytes_of(pass->after));
    const Atlas__Listing *page = ask(station, "List", &request, arena, &cause);
    /* An absent file may have been moved to a directory that has not been sent yet. */
    if (!page && (pass->home || !error_is(cause, ENOENT)))
        return error_move(error, &cause);
    if (page &&
        !(pass->home ? load_page(station, pass, page, below, arena, error) : take_page(station, page, error)))
        return false;
    bool more = page && page->more && page->n_entries;
    g_strlcpy(pass->after, more ? bytes_text(page->entries[page->n_entries - 1]->name) : "",
              sizeof(pass->after));
    g_array_set_size(pass->dirs, pass->dirs->len - !more);
    g_array_insert_vals(pass->dirs, pass->dirs->len - more, below->data, below->len);
    return true;
}
