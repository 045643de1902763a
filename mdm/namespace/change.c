#include "mdm/namespace/change.h"

#include "base/error.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/quotas.h"
#include "mdm/sites/sites.h"

void change_init(Change *change, Manager *manager, uint64_t session, const char *client, Arena *arena)
{
    *change = (Change){.manager = manager,
                       .arena = arena,
                       .client = client,
                       .claim = {.session = session, .reads = numbers_new(), .writes = numbers_new()},
                       .claimed = numbers_new(),
                       .files = numbers_new(),
                       .to_replicate = numbers_new(),
                       .offers = numbers_new(),
                       .stations = numbers_new(),
                       .writes_homes = manager->own_site,
                       .charges = quotas_new_charges()};
}

void change_clear(Change *change)
{
    g_array_unref(change->claim.reads);
    g_array_unref(change->claim.writes);
    g_array_unref(change->claimed);
    g_array_unref(change->offers);
    g_array_unref(change->stations);
    g_array_unref(change->files);
    g_array_unref(change->to_replicate);
    g_array_unref(change->charges);
}

void change_start(Change *change, Store *store, int64_t time_ns, bool delegated)
{
    change->store = store;
    change->time_ns = time_ns ? time_ns : clock_wall_ns();
    change->result = MESSAGE_NEW(change->arena, result);
    change->claim.delegated = delegated;
    change->claim.moves_placement = false;
    g_array_set_size(change->claim.reads, 0);
    g_array_set_size(change->claim.writes, 0);
    g_array_set_size(change->offers, 0);
    g_array_set_size(change->charges, 0);
}

bool change_claim(Change *change, bool succeeded)
{
    if (!succeeded) {
        g_array_set_size(change->claim.writes, 0);
        change->claim.moves_placement = false;
    } else {
        quotas_apply(change);
    }
    return leases_claim(change->manager->leases, &change->claim, change->claimed);
}

static void publish(const Change *change, EventKind kind, const GArray *keys)
{
    events_publish(change->manager->events, kind, (const uint64_t *)keys->data, keys->len);
}

static void tell_stations(Manager *manager, const GArray *sites)
{
    stations_announce(manager->stations);
    for (unsigned i = 0; i < sites->len; i++) {
        uint32_t site = (uint32_t)g_array_index(sites, uint64_t, i);
        Store *store = catalog_begin_read(manager->catalog);
        bool any = homes_first_on(store, site);
        if (catalog_end_read(manager->catalog, store, NULL))
            sites_note_homes(manager->sites, site, any);
        stations_flush(manager->stations, site, FLUSH_SENDING);
    }
}

bool change_run(Change *change, CatalogWork work, void *context, GError **error)
{
    for (;; leases_wait(change->manager->leases)) {
        g_autoptr(GError) cause = NULL;
        bool ok = catalog_write(change->manager->catalog, work, context, &change->durable, &cause);
        if (ok && !change->by_packer && policies_in_use(change->manager, POLICY_LAYOUT))
            publish(change, EVENT_DIRECTORIES, change->claimed);
        leases_release(change->manager->leases, change->claimed);
        if (error_is(cause, EINPROGRESS))
            continue;
        publish(change, EVENT_FILES, change->files);
        publish(change, EVENT_REPLICAS, change->to_replicate);
        events_publish_all(change->manager->events, change->rescans);
        g_array_set_size(change->files, 0);
        g_array_set_size(change->to_replicate, 0);
        if (ok && change->stations->len)
            tell_stations(change->manager, change->stations);
        g_array_set_size(change->stations, 0);
        return ok || error_move(error, &cause);
    }
}

typedef struct {
    Change change;
    ChangeWork work;
    void *context;
} Performance;

static bool perform(Store *store, void *context, GError **error)
{
    Performance *performance = context;
    change_start(&performance->change, store, 0, false);
    performance->change.trespassed = false;
    return performance->work(&performance->change, performance->context, error) &&
           (!performance->change.trespassed || fail(error, EROFS, "only its station can change a home")) &&
           (change_claim(&performance->change, true) || fail_code(error, EINPROGRESS));
}

bool change_perform(Manager *manager, ChangeWork work, void *context, Arena *arena, GError **error)
{
    Performance performance = {.work = work, .context = context};
    change_init(&performance.change, manager, 0, "", arena);
    performance.change.unseen = true;
    bool ok = change_run(&performance.change, perform, &performance, error);
    change_clear(&performance.change);
    return ok;
}

bool change_load(Change *change, uint64_t ino, Attr *attr, GError **error)
{
    if (!inode_load(change->store, ino, attr, error))
        return false;
    /* A delegated operation has been answered already, so nothing rests on what it reads. */
    if (!change->claim.delegated && !change->manager->own_site)
        inode_covers(change->store, attr, change->claim.reads);
    return true;
}

bool change_load_directory(Change *change, uint64_t ino, Attr *attr, GError **error)
{
    return change_load(change, ino, attr, error) && (S_ISDIR(attr->mode) || fail_code(error, ENOTDIR));
}

bool change_check_writable(const Change *change, const Attr *attr, GError **error)
{
    if (!attr->home || change->writes_homes)
        return true;
    g_autofree char *path = inode_path(change->store, attr->home);
    return fail(error, EROFS, "%s is a home of site %s, and only the station there can change it", path,
                homes_site_name(change->store, attr->home, change->arena));
}

void change_show(Change *change, const Attr *attr)
{
    if (!change->claim.delegated && !change->unseen)
        MESSAGE_APPEND(change->arena, change->result, attrs,
                       inode_to_wire(change->store, attr, change->arena));
}

static void note_file(Change *change, const Attr *attr)
{
    if (!S_ISREG(attr->mode))
        return;
    if (policies_in_use(change->manager, POLICY_LAYOUT))
        g_array_append_vals(change->files, &attr->ino, 1);
    if (attr->location.spares[0].site || policies_ask_for_copies(change->manager) ||
        (policies_in_use(change->manager, POLICY_SPREAD) &&
         policy_splits_file(attr->size, attr->location.irregular, 2)))
        g_array_append_vals(change->to_replicate,
                            attr->location.pack_start ? &attr->location.object : &attr->ino, 1);
}

void change_touch(Change *change, const Attr *attr)
{
    /* A station grants no leases. */
    if (!change->manager->own_site)
        inode_covers(change->store, attr, change->claim.writes);
    note_file(change, attr);
    change_show(change, attr);
}

void change_touch_file(Change *change, uint64_t ino)
{
    Attr attr = {0};
    if (change_load(change, ino, &attr, NULL))
        change_touch(change, &attr);
    else if (packs_list_directories(change->store, ino, change->claim.writes))
        g_array_append_val(change->to_replicate, ino);
}

void change_save(Change *change, const Attr *attr)
{
    quotas_charge_resize(change, attr);
    change_touch(change, attr);
    if (S_ISDIR(attr->mode) && !attr->nlink)
        inode_delete(change->store, attr);
    else
        inode_save(change->store, attr);
}

static void show_entry(Change *change, uint64_t dir, ProtobufCBinaryData name, uint64_t ino)
{
    if (change->claim.delegated || change->unseen)
        return;
    Atlas__EntryChange *entry = MESSAGE_NEW(change->arena, entry_change);
    entry->dir = dir;
    entry->name = name;
    entry->ino = ino;
    MESSAGE_APPEND(change->arena, change->result, entries, entry);
    g_array_append_val(change->offers, dir);
}

void change_note_link(Change *change, uint64_t dir, ProtobufCBinaryData name, const Attr *attr)
{
    note_file(change, attr);
    show_entry(change, dir, name, attr->ino);
}

void change_link(Change *change, Attr *dir, ProtobufCBinaryData name, Attr *attr)
{
    entry_add(change->store, dir->ino, name, attr->ino);
    attr_link(attr, dir, change->time_ns);
    attr->home = dir->home;
    change->trespassed |= dir->home && !change->writes_homes;
    quotas_charge_name(change, dir->ino, attr, 1);
    change_note_link(change, dir->ino, name, attr);
}

void change_unlink(Change *change, Attr *dir, ProtobufCBinaryData name, Attr *attr)
{
    entry_remove(change->store, dir->ino, name);
    attr_unlink(attr, dir, change->time_ns);
    change->trespassed |= dir->home && !change->writes_homes;
    quotas_charge_name(change, dir->ino, attr, -1);
    show_entry(change, dir->ino, name, 0);
}

void change_unlink_all(Change *change, Attr *attr)
{
    for (Attr dir = {0};; change_save(change, &dir)) {
        ProtobufCBinaryData name = {0};
        uint64_t parent = entry_of(change->store, attr->ino, &name, change->arena);
        if (!parent || !change_load(change, parent, &dir, NULL))
            return;
        change_unlink(change, &dir, name, attr);
    }
}

Attr change_make_directory(Change *change, Attr *dir, ProtobufCBinaryData name, const Attr *like)
{
    Atlas__Make make = {.ino = schema_take_ids(change->store, 1),
                        .mode = S_IFDIR | (like->mode & ALLPERMS),
                        .uid = like->uid,
                        .gid = like->gid};
    Attr made = attr_make(&make, &(Attr){0}, change->time_ns);
    change_link(change, dir, name, &made);
    inode_insert(change->store, &made, bytes_of(""));
    change_save(change, dir);
    return made;
}

bool change_is_own(const Change *change, uint64_t dir)
{
    return leases_is_exclusive(change->manager->leases, change->claim.session, dir);
}
