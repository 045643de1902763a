#include "mdm/namespace/quotas.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/policies.h"

/* A file may ask for up to this share of what is left, beyond its need. */
enum {
    SLACK_DIVISOR = 8
};

typedef struct {
    uint64_t dir;
    int64_t bytes, files;
} Charge;

GArray *quotas_new_charges(void)
{
    return g_array_new(FALSE, FALSE, sizeof(Charge));
}

bool quotas_are_in_use(const Change *change)
{
    return policies_in_use(change->manager, POLICY_QUOTA) ||
           policies_in_use(change->manager, POLICY_QUOTA_FILES);
}

/* Adds to each quota at or above `dir`. */
static void charge(Store *store, GArray *charges, uint64_t dir, int64_t bytes, int64_t files)
{
    for (; dir; dir = inode_parent(store, dir)) {
        if (!quota_load(store, dir, &(Quota){0}))
            continue;
        unsigned i = 0;
        while (i < charges->len && g_array_index(charges, Charge, i).dir != dir)
            i++;
        if (i == charges->len)
            g_array_append_vals(charges, &(Charge){.dir = dir}, 1);
        Charge *sum = &g_array_index(charges, Charge, i);
        if (__builtin_add_overflow(sum->bytes, bytes, &sum->bytes))
            sum->bytes = bytes > 0 ? INT64_MAX : INT64_MIN;
        sum->files += files;
    }
}

static void charge_each_name(Store *store, GArray *charges, uint64_t ino, int64_t bytes)
{
    g_autoptr(GArray) dirs = entries_directories(store, ino, true);
    for (unsigned i = 0; i < dirs->len; i++)
        charge(store, charges, g_array_index(dirs, uint64_t, i), bytes, 0);
}

void quotas_charge_name(Change *change, uint64_t dir, const Attr *attr, int sign)
{
    if (quotas_are_in_use(change))
        charge(change->store, change->charges, dir,
               S_ISREG(attr->mode) ? sign * (int64_t)inode_size(change->store, attr->ino) : 0, sign);
}

void quotas_charge_resize(Change *change, const Attr *attr)
{
    int64_t growth = quotas_are_in_use(change) && S_ISREG(attr->mode)
                         ? (int64_t)attr->size - (int64_t)inode_size(change->store, attr->ino)
                         : 0;
    if (growth)
        charge_each_name(change->store, change->charges, attr->ino, growth);
}

bool quotas_charge_move(Change *change, uint64_t tree, uint64_t from, uint64_t to)
{
    if (!quotas_are_in_use(change))
        return false;
    g_autoptr(GArray) crossed = quotas_new_charges();
    charge(change->store, crossed, from, 0, -1);
    charge(change->store, crossed, to, 0, 1);
    bool crosses = false;
    for (unsigned i = 0; i < crossed->len; i++)
        crosses |= g_array_index(crossed, Charge, i).files != 0;
    Quota total = crosses ? quotas_count_tree(change->store, tree) : (Quota){0};
    charge(change->store, change->charges, from, -total.bytes, -total.files);
    charge(change->store, change->charges, to, total.bytes, total.files);
    return crosses;
}

/* What can be added to a quota. */
static Charge room_in(Store *store, uint64_t dir, uint64_t except)
{
    Quota quota = {0};
    quota_load(store, dir, &quota);
    Charge room = {dir, INT64_MAX, INT64_MAX};
    if (quota.max_bytes) {
        int64_t unused = MAX(quota.max_bytes - quota.bytes, 0);
        int64_t taken = quotas_promised_bytes(store, dir, except);
        room.bytes = unused - MIN(unused, taken);
    }
    if (quota.max_files)
        room.files = MAX(quota.max_files - quota.files, 0);
    return room;
}

static bool refuse(Store *store, uint64_t dir, GError **error)
{
    g_autofree char *path = inode_path(store, dir);
    return fail(error, EDQUOT, "the quota of %s would be exceeded", path);
}

bool quotas_check(Change *change, GError **error)
{
    for (unsigned i = 0; i < change->charges->len; i++) {
        const Charge *sum = &g_array_index(change->charges, Charge, i);
        Charge room =
            sum->bytes > 0 || sum->files > 0 ? room_in(change->store, sum->dir, change->result->ino) : *sum;
        if (sum->bytes > room.bytes || sum->files > room.files)
            return refuse(change->store, sum->dir, error);
    }
    return true;
}

void quotas_apply(Change *change)
{
    for (unsigned i = 0; i < change->charges->len; i++) {
        const Charge *sum = &g_array_index(change->charges, Charge, i);
        quota_add_use(change->store, sum->dir, sum->bytes, sum->files);
    }
}

void quotas_set(Change *change, uint64_t dir)
{
    Policy own = policy_defaults();
    policies_descend(change->store, dir, &own, change->arena);
    quota_set_limits(change->store, dir, (int64_t)policy_number(&own, POLICY_QUOTA),
                     (int64_t)policy_number(&own, POLICY_QUOTA_FILES));
}

bool quotas_cover(Change *change, uint64_t dir)
{
    if (!quotas_are_in_use(change))
        return false;
    g_autoptr(GArray) covering = quotas_new_charges();
    charge(change->store, covering, dir, 0, 0);
    return covering->len;
}

static void allow(Change *change, uint64_t handle, uint64_t allowance)
{
    change->result->limited = true;
    hold_allow(change->store, (HoldId){change->claim.session, handle}, allowance);
    change->result->allowance = allowance;
}

void quotas_show(Change *change, const Attr *attr, uint64_t handle)
{
    if (!policies_in_use(change->manager, POLICY_QUOTA))
        return;
    g_autoptr(GArray) covering = quotas_new_charges();
    charge_each_name(change->store, covering, attr->ino, 0);
    if (covering->len)
        allow(change, handle, attr->size);
}

bool op_grow(Change *change, const Atlas__Grow *grow, GError **error)
{
    if (grow->size > INT64_MAX)
        return fail_code(error, EFBIG);
    g_autoptr(GArray) covering = quotas_new_charges();
    charge_each_name(change->store, covering, grow->ino, 1);
    int64_t size = (int64_t)inode_size(change->store, grow->ino);
    int64_t need = MAX((int64_t)grow->size - size, 0);
    int64_t slack = MIN((int64_t)grow->size, INT64_MAX - (int64_t)grow->size);
    for (unsigned i = 0; i < covering->len; i++) {
        const Charge *names = &g_array_index(covering, Charge, i);
        int64_t room = room_in(change->store, names->dir, grow->ino).bytes / names->bytes;
        if (need > room)
            return refuse(change->store, names->dir, error);
        slack = MIN(slack, (room - need) / SLACK_DIVISOR);
    }
    if (covering->len)
        allow(change, grow->handle, grow->size + (uint64_t)slack);
    return true;
}

static bool list(Store *store, void *context, GError **error)
{
    RpcCall *call = context;
    Atlas__Quotas *reply = call->reply;
    Attr attr = {0};
    Attr dir = {0};
    if (!inode_resolve(store, ((const Atlas__PathRequest *)call->request)->path, &attr, &dir, error))
        return false;
    size_t count = 0;
    const Quota *all = quotas_list(store, &count, call->arena);
    for (size_t i = 0; i < count; i++) {
        if (!inode_is_within(store, all[i].dir, attr.ino) && !inode_is_within(store, dir.ino, all[i].dir))
            continue;
        Atlas__Quota *quota = MESSAGE_NEW(call->arena, quota);
        quota->path = bytes_of(arena_take(call->arena, inode_path(store, all[i].dir)));
        quota->bytes = (uint64_t)all[i].bytes;
        quota->files = (uint64_t)all[i].files;
        quota->max_bytes = (uint64_t)all[i].max_bytes;
        quota->max_files = (uint64_t)all[i].max_files;
        MESSAGE_APPEND(call->arena, reply, quotas, quota);
    }
    return true;
}

bool handle_list_quotas(RpcCall *call, GError **error)
{
    return catalog_read(((Manager *)call->context)->catalog, list, call, error);
}
