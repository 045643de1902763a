#include "station/creates.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/bulk_create.h"
#include "mdm/namespace/quotas.h"

struct Creates {
    Change change;
    BulkRun *run;
    GPtrArray *makes;  /* in order, and in the change's arena */
    GHashTable *names; /* the same, by directory and name */
};

static unsigned hash_name(const void *key)
{
    const Atlas__Make *make = key;
    return g_str_hash(bytes_text(make->name)) ^ (unsigned)make->dir;
}

static gboolean is_same_name(const void *first, const void *second)
{
    const Atlas__Make *a = first;
    const Atlas__Make *b = second;
    return a->dir == b->dir && bytes_equal(a->name, b->name);
}

static Creates *creates_new(Station *station)
{
    Creates *creates = g_new(Creates, 1);
    change_init(&creates->change, &station->manager, LOCAL_SESSION, "", arena_new());
    change_start(&creates->change, station->store, 0, false);
    creates->run = bulk_run_new(&creates->change);
    creates->makes = g_ptr_array_new();
    creates->names = g_hash_table_new(hash_name, is_same_name);
    return creates;
}

void creates_drop(Station *station)
{
    assert_locked(&station->lock);
    Creates *creates = g_steal_pointer(&station->creates);
    store_defer(station->store, NULL, NULL);
    if (!creates)
        return;
    g_hash_table_unref(creates->names);
    g_ptr_array_unref(creates->makes);
    bulk_run_free(creates->run);
    change_clear(&creates->change);
    arena_free(creates->change.arena);
    g_free(creates);
}

static bool write_rows(void *context)
{
    Station *station = context;
    assert_locked(&station->lock);
    const Creates *creates = station->creates;
    bool written = bulk_run_write(creates->run);
    uint64_t dir = 0;
    for (unsigned i = 0; written && i < creates->makes->len; i++) {
        const Atlas__Make *make = creates->makes->pdata[i];
        if (make->dir != dir && rows_note_inode(station->store, make->dir, true)) {
            station->facts.changed++;
            station->xattr_bytes += xattrs_measure(station->store, make->dir).value_bytes;
        }
        dir = make->dir;
        rows_note_inode(station->store, make->ino, false);
        /* A name that has been removed since the last batch has been counted twice. */
        station->facts.changed -= !rows_note_entry(station->store, dir, make->name, false);
    }
    creates_drop(station);
    return written;
}

/* Between these two, statements see the catalog without the new files. */

static void start_reading(Station *station)
{
    assert_locked(&station->lock);
    store_defer(station->store, NULL, NULL);
}

static void stop_reading(Station *station)
{
    if (station->creates && station->creates->makes->len)
        store_defer(station->store, write_rows, station);
    else
        creates_drop(station);
}

static const Attr *find_inode(const Station *station, uint64_t ino)
{
    return station->creates ? bulk_run_find(station->creates->run, ino) : NULL;
}

/* Sets `*ino`, to 0 if the name is free. Returns false if the catalog cannot be read. */
static bool find_name(Station *station, uint64_t dir, ProtobufCBinaryData name, uint64_t *ino)
{
    const Atlas__Make *make =
        g_hash_table_lookup(station->creates->names, &(Atlas__Make){.dir = dir, .name = name});
    *ino = make ? make->ino : entry_find(station->store, dir, name);
    return !store_failed(station->store);
}

static bool take_make(Station *station, const Atlas__Op *op)
{
    if (!S_ISREG(op->make->mode) && !S_ISDIR(op->make->mode))
        return false;
    if (!station->creates)
        station->creates = creates_new(station);
    Creates *creates = station->creates;
    uint64_t taken = 0;
    if (quotas_are_in_use(&creates->change) || !name_check(op->make->name, NULL) ||
        !find_name(station, op->make->dir, op->make->name, &taken) || taken)
        return false;
    Atlas__Op kept = *op;
    kept.make = arena_copy(creates->change.arena, op->make, sizeof(*op->make));
    kept.make->name = bytes_copy(creates->change.arena, op->make->name.data, op->make->name.len);
    kept.make->target = bytes_of("");
    if (!bulk_run_take(creates->run, &kept))
        return false;
    g_ptr_array_add(creates->makes, kept.make);
    g_hash_table_add(creates->names, kept.make);
    return true;
}

static void show(const Station *station, uint64_t ino, Atlas__Result *result, Arena *arena)
{
    result->ino = ino;
    MESSAGE_APPEND(arena, result, attrs, attr_to_wire(find_inode(station, ino), arena));
}

const Atlas__Result *creates_take(Station *station, const Atlas__Op *op, Arena *arena)
{
    start_reading(station);
    bool taken = op->kind_case == ATLAS__OP__KIND_MAKE ? take_make(station, op)
                                                       : station->creates && !store_failed(station->store) &&
                                                             bulk_run_take(station->creates->run, op);
    stop_reading(station);
    if (!taken)
        return NULL;
    Atlas__Result *result = MESSAGE_NEW(arena, result);
    if (op->kind_case == ATLAS__OP__KIND_MAKE) {
        show(station, op->make->dir, result, arena);
        show(station, op->make->ino, result, arena);
    } else if (op->kind_case == ATLAS__OP__KIND_UPDATE) {
        show(station, op->update->ino, result, arena);
    } else if (op->kind_case == ATLAS__OP__KIND_SET_ATTR) {
        show(station, op->set_attr->ino, result, arena);
    }
    return result;
}

bool creates_answer(Station *station, uint64_t ino, const ProtobufCBinaryData *name, RpcCall *call)
{
    const ProtobufCMessageDescriptor *reply = ((const ProtobufCMessage *)call->reply)->descriptor;
    const Attr *attr = find_inode(station, ino);
    if (!attr || reply != &atlas__found__descriptor)
        return attr && reply == &atlas__xattrs__descriptor && S_ISREG(attr->mode);
    if (name) {
        start_reading(station);
        bool known = S_ISDIR(attr->mode) && name_check(*name, NULL) && find_name(station, ino, *name, &ino);
        stop_reading(station);
        attr = find_inode(station, ino);
        if (!known || (ino && !attr))
            return false;
    }
    ((Atlas__Found *)call->reply)->attr = attr ? attr_to_wire(attr, call->arena) : NULL;
    return true;
}

uint64_t creates_home_of(Station *station, uint64_t ino)
{
    const Attr *attr = find_inode(station, ino);
    if (attr)
        return attr->home;
    start_reading(station);
    uint64_t home = rows_home_of(station->store, ino);
    stop_reading(station);
    return home;
}
