#include "mdm/namespace/bulk_create.h"

#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/ops.h"
#include "mdm/namespace/quotas.h"
#include "mdm/sites/sites.h"

enum {
    /* A shorter run is not worth trying. */
    MIN_OPS = 6
};

/* Also stands for a directory that was there before, with no `make`. */
struct Creation {
    Attr attr;      /* as it is at the end of the run */
    Attr made, dir; /* as they were when it was made */
    const Atlas__Make *make;
    uint64_t handle; /* that holds it still, or 0 */
    uint64_t backlog_bytes;
};

struct BulkRun {
    Change *change;
    uint64_t next_id;
    GHashTable *by_ino, *by_handle;
    GPtrArray *all;
};

BulkRun *bulk_run_new(Change *change)
{
    BulkRun *run = g_new(BulkRun, 1);
    *run = (BulkRun){change, federation_next_id(change->store), g_hash_table_new(g_int64_hash, g_int64_equal),
                     g_hash_table_new(g_int64_hash, g_int64_equal), g_ptr_array_new()};
    return run;
}

void bulk_run_free(BulkRun *run)
{
    g_hash_table_unref(run->by_ino);
    g_hash_table_unref(run->by_handle);
    g_ptr_array_unref(run->all);
    g_free(run);
}

const Attr *bulk_run_find(const BulkRun *run, uint64_t ino)
{
    const Creation *creation = g_hash_table_lookup(run->by_ino, &ino);
    return creation ? &creation->attr : NULL;
}

/* A station's catalog has one client, whose operations wait for no lease and come with their objects. */
static bool is_station(const BulkRun *run)
{
    return run->change->manager->own_site;
}

static Creation *add(BulkRun *run, const Attr *attr)
{
    Creation *creation = arena_alloc(run->change->arena, sizeof(Creation));
    creation->attr = *attr;
    g_hash_table_insert(run->by_ino, &creation->attr.ino, creation);
    g_ptr_array_add(run->all, creation);
    return creation;
}

static Creation *find_directory(BulkRun *run, uint64_t ino)
{
    Creation *dir = g_hash_table_lookup(run->by_ino, &ino);
    Attr attr = {0};
    if (dir)
        return S_ISDIR(dir->attr.mode) ? dir : NULL;
    return inode_load_directory(run->change->store, ino, &attr, NULL) && (!attr.home || is_station(run))
               ? add(run, &attr)
               : NULL;
}

static Creation *find_newborn(const BulkRun *run, uint64_t ino)
{
    Creation *creation = g_hash_table_lookup(run->by_ino, &ino);
    return creation && creation->make ? creation : NULL;
}

/* Each of these takes an operation into the run, or changes nothing and ends the run before it. */

static bool take_make(BulkRun *run, const Atlas__Op *op, int64_t time_ns)
{
    const Atlas__Make *make = op->make;
    bool simple = op->delegated || is_station(run) ? !make->handle || run->change->claim.session
                                                   : !make->handle && !make->placed;
    if (!simple || !make->name.len || !make->ino || make->ino >= run->next_id || !op_check_make(make, NULL) ||
        (make->placed && !make->placed->object) || g_hash_table_contains(run->by_handle, &make->handle))
        return false;
    Creation *dir = find_directory(run, make->dir);
    if (!dir)
        return false;
    Attr attr = attr_make(make, &dir->attr, time_ns);
    attr_link(&attr, &dir->attr, time_ns);
    if (make->placed)
        attr.location = location_from_placed(make->placed);
    Creation *creation = add(run, &attr);
    creation->made = attr;
    creation->dir = dir->attr;
    creation->make = make;
    creation->handle = make->handle;
    if (make->handle)
        g_hash_table_insert(run->by_handle, (void *)&make->handle, creation);
    return true;
}

static bool take_update(const BulkRun *run, const Atlas__Update *update, int64_t time_ns)
{
    Creation *creation = find_newborn(run, update->ino);
    if (!creation || !S_ISREG(creation->attr.mode) || !update->placed || !update->placed->object ||
        update->size > INT64_MAX || update->n_tags || creation->attr.size || creation->attr.blocks)
        return false;
    const Location *location = &creation->attr.location;
    const Atlas__Extent *old = update->replaces;
    /* An object that is replaced must have left nothing on a site. */
    if (old ? location->site || old->object != location->object || old->generation != location->generation ||
                  update->placed->object == location->object
            : !location->site || location->object != update->placed->object ||
                  location->site != update->placed->site || location->tag != update->placed->tag)
        return false;
    attr_update(&creation->attr, update, time_ns);
    creation->backlog_bytes = old ? creation->attr.size : creation->attr.blocks * BLOCK_BYTES;
    return true;
}

static bool take_follower(const BulkRun *run, const Atlas__Op *op, int64_t time_ns)
{
    Creation *creation = NULL;
    switch (op->delegated || is_station(run) ? op->kind_case : ATLAS__OP__KIND__NOT_SET) {
    case ATLAS__OP__KIND_UPDATE:
        return take_update(run, op->update, time_ns);
    case ATLAS__OP__KIND_SET_ATTR:
        creation = find_newborn(run, op->set_attr->ino);
        if (creation)
            attr_set(&creation->attr, op->set_attr, time_ns);
        return creation;
    case ATLAS__OP__KIND_CLOSE:
        creation = op->close->abandon ? NULL : g_hash_table_lookup(run->by_handle, &op->close->handle);
        if (creation)
            creation->handle = 0;
        return creation;
    default:
        return false;
    }
}

bool bulk_run_take(BulkRun *run, const Atlas__Op *op)
{
    int64_t time_ns = op->time_ns ? op->time_ns : clock_wall_ns();
    return op->kind_case == ATLAS__OP__KIND_MAKE ? take_make(run, op, time_ns)
                                                 : take_follower(run, op, time_ns);
}

bool bulk_run_write(const BulkRun *run)
{
    Store *store = run->change->store;
    g_autoptr(GArray) files = g_array_sized_new(FALSE, FALSE, sizeof(NewFile), run->all->len);
    g_autoptr(GPtrArray) placed = g_ptr_array_new();
    for (unsigned i = 0; i < run->all->len; i++) {
        Creation *creation = run->all->pdata[i];
        const Atlas__Make *make = creation->make;
        if (!make)
            inode_save(store, &creation->attr);
        else
            g_array_append_vals(files, &(NewFile){&creation->attr, make->dir, make->name, make->target}, 1);
        if (creation->attr.location.object)
            g_ptr_array_add(placed, &creation->attr);
        if (creation->handle)
            op_hold(run->change, creation->handle, &creation->made, true, false);
    }
    return inode_insert_all(store, files) && objects_attach_all(store, placed);
}

static bool is_worth_trying(Atlas__Op *const *ops, size_t count)
{
    if (count < MIN_OPS || ops[0]->kind_case != ATLAS__OP__KIND_MAKE)
        return false;
    for (size_t i = 1; i < MIN_OPS; i++)
        if (ops[i]->kind_case == ATLAS__OP__KIND_UNLINK || ops[i]->kind_case == ATLAS__OP__KIND_RENAME)
            return false;
    return true;
}

BulkCreate bulk_create_write(Change *change, const Atlas__Batch *batch, size_t first, uint64_t committed)
{
    Atlas__Op *const *ops = batch->ops + first;
    size_t count = batch->n_ops - first;
    if (!is_worth_trying(ops, count) || quotas_are_in_use(change))
        return (BulkCreate){1, NULL};
    g_autoptr(GPtrArray) taken = g_ptr_array_new();
    g_autoptr(BulkRun) run = bulk_run_new(change);
    for (size_t i = 0; i < count && (!ops[i]->seq || ops[i]->seq > committed); i++) {
        const Atlas__Op *op = ops[i];
        /* One that is not to wait for a lease may have to be undone by itself. */
        if ((batch->no_wait && !op->delegated) || !bulk_run_take(run, op))
            break;
        g_ptr_array_add(taken,
                        op->kind_case == ATLAS__OP__KIND_MAKE ? run->all->pdata[run->all->len - 1] : NULL);
        committed = MAX(committed, op->seq);
    }
    if (!taken->len)
        return (BulkCreate){1, NULL};
    store_mark(change->store);
    bool written = bulk_run_write(run);
    store_unmark(change->store, written);
    return (BulkCreate){taken->len, written ? (Creation **)arena_copy(change->arena, (void *)taken->pdata,
                                                                      taken->len * sizeof(Creation *))
                                            : NULL};
}

void bulk_create_announce(Change *change, const Creation *creation)
{
    const Attr *attr = &creation->attr;
    change->result->ino = attr->ino;
    if (!change->claim.delegated)
        g_array_append_vals(change->claim.reads, &creation->dir.ino, 1);
    if (S_ISDIR(attr->mode)) {
        g_array_append_vals(change->claim.writes, &attr->ino, 1);
        g_array_append_vals(change->offers, &attr->ino, 1);
    }
    change_note_link(change, creation->dir.ino, creation->make->name, attr);
    change_touch(change, &creation->dir);
    change_show(change, &creation->made);
    if (creation->backlog_bytes)
        sites_add_written(change->manager->sites, attr->location.site, change->position,
                          creation->backlog_bytes, 0);
}
