#include "mdm/namespace/quotas.h"

#include "base/error.h"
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
        if (!store_number(store, "SELECT 1 FROM quota WHERE dir = ?1", INT(dir)))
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
    g_autoptr(Rows) rows = store_select(store, "SELECT dir FROM entry WHERE ino = ?1", INT(ino));
    while (rows_next(rows))
        charge(store, charges, rows_u64(rows, 0), bytes, 0);
}

static int64_t stored_size(Store *store, uint64_t ino)
{
    return (int64_t)store_number(store, "SELECT size FROM inode WHERE ino = ?1", INT(ino));
}

void quotas_charge_name(Change *change, uint64_t dir, const Attr *attr, int sign)
{
    if (quotas_are_in_use(change))
        charge(change->store, change->charges, dir,
               S_ISREG(attr->mode) ? sign * stored_size(change->store, attr->ino) : 0, sign);
}

void quotas_charge_resize(Change *change, const Attr *attr)
{
    int64_t growth = quotas_are_in_use(change) && S_ISREG(attr->mode)
                         ? (int64_t)attr->size - stored_size(change->store, attr->ino)
                         : 0;
    if (growth)
        charge_each_name(change->store, change->charges, attr->ino, growth);
}

static Charge count_tree(Store *store, uint64_t dir)
{
    g_autoptr(Rows) rows = store_select(store,
                                        "WITH RECURSIVE below(ino) AS (SELECT ino FROM entry WHERE dir = ?1"
                                        " UNION ALL SELECT e.ino FROM below b JOIN entry e ON e.dir = b.ino)"
                                        " SELECT i.size, i.mode FROM below b JOIN inode i ON i.ino = b.ino",
                                        INT(dir));
    Charge total = {.dir = dir};
    for (; rows_next(rows); total.files++)
        if (S_ISREG(rows_u32(rows, 1)))
            total.bytes += MIN(rows_int(rows, 0), INT64_MAX - total.bytes);
    return total;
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
    Charge total = crosses ? count_tree(change->store, tree) : (Charge){0};
    charge(change->store, change->charges, from, -total.bytes, -total.files);
    charge(change->store, change->charges, to, total.bytes, total.files);
    return crosses;
}

/* What files below `dir` have been allowed and have not used, apart from `except`. */
static int64_t promised(Store *store, uint64_t dir, uint64_t except)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT MAX(h.allowance) - i.size, e.dir FROM hold h CROSS JOIN inode i ON i.ino = h.ino"
        " CROSS JOIN entry e ON e.ino = h.ino WHERE h.allowance > 0 AND h.allowance > i.size AND h.ino <> ?1"
        " GROUP BY e.dir, e.name, i.size",
        INT(except));
    int64_t bytes = 0;
    while (rows_next(rows))
        if (inode_is_within(store, rows_u64(rows, 1), dir))
            bytes += MIN(rows_int(rows, 0), INT64_MAX - bytes);
    return bytes;
}

/* What can be added to a quota. */
static Charge room_in(Store *store, uint64_t dir, uint64_t except)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT max_bytes, bytes, max_files, files FROM quota WHERE dir = ?1", INT(dir));
    Charge room = {dir, INT64_MAX, INT64_MAX};
    if (!rows_next(rows))
        return room;
    if (rows_int(rows, 0)) {
        int64_t unused = MAX(rows_int(rows, 0) - rows_int(rows, 1), 0);
        int64_t taken = promised(store, dir, except);
        room.bytes = unused - MIN(unused, taken);
    }
    if (rows_int(rows, 2))
        room.files = MAX(rows_int(rows, 2) - rows_int(rows, 3), 0);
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
        store_run(change->store,
                  "UPDATE quota SET bytes = LEAST(CAST(bytes AS NUMERIC) + ?2, 9223372036854775807), files = "
                  "files + ?3 WHERE dir = ?1",
                  INT(sum->dir), INT(sum->bytes), INT(sum->files));
    }
}

bool quotas_recount(Store *store, uint64_t dir, bool correct)
{
    Charge total = count_tree(store, dir);
    bool wrong = store_number(store, "SELECT bytes <> ?2 OR files <> ?3 FROM quota WHERE dir = ?1", INT(dir),
                              INT(total.bytes), INT(total.files));
    if (wrong && correct)
        store_run(store, "UPDATE quota SET bytes = ?2, files = ?3 WHERE dir = ?1", INT(dir), INT(total.bytes),
                  INT(total.files));
    return wrong;
}

void quotas_set(Change *change, uint64_t dir)
{
    Store *store = change->store;
    Policy own = policy_defaults();
    policies_descend(store, dir, &own, change->arena);
    Value bytes = INT(policy_number(&own, POLICY_QUOTA));
    Value files = INT(policy_number(&own, POLICY_QUOTA_FILES));
    if (!bytes.integer && !files.integer) {
        store_run(store, "DELETE FROM quota WHERE dir = ?1", INT(dir));
    } else if (!store_change(store, "UPDATE quota SET max_bytes = ?2, max_files = ?3 WHERE dir = ?1",
                             INT(dir), bytes, files)) {
        store_run(store, "INSERT INTO quota VALUES(?1, ?2, ?3, 0, 0)", INT(dir), bytes, files);
        quotas_recount(store, dir, true);
    }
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
    store_run(change->store,
              "UPDATE hold SET allowance = GREATEST(allowance, ?3) WHERE session = ?1 AND handle = ?2",
              INT(change->claim.session), INT(handle), INT(allowance));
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
    int64_t size = stored_size(change->store, grow->ino);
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
    g_autoptr(Rows) rows =
        store_select(store, "SELECT dir, bytes, files, max_bytes, max_files FROM quota ORDER BY dir");
    while (rows_next(rows)) {
        if (!inode_is_within(store, rows_u64(rows, 0), attr.ino) &&
            !inode_is_within(store, dir.ino, rows_u64(rows, 0)))
            continue;
        Atlas__Quota *quota = MESSAGE_NEW(call->arena, quota);
        quota->path = bytes_of(arena_take(call->arena, inode_path(store, rows_u64(rows, 0))));
        quota->bytes = rows_u64(rows, 1);
        quota->files = rows_u64(rows, 2);
        quota->max_bytes = rows_u64(rows, 3);
        quota->max_files = rows_u64(rows, 4);
        MESSAGE_APPEND(call->arena, reply, quotas, quota);
    }
    return true;
}

bool handle_list_quotas(RpcCall *call, GError **error)
{
    return catalog_read(((Manager *)call->context)->catalog, list, call, error);
}
