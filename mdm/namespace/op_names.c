#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/homes.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/quotas.h"
#include "mdm/namespace/trash.h"
#include "mdm/namespace/versions.h"

/* A name in a directory, and what has it. */
typedef struct {
    Attr *dir;
    ProtobufCBinaryData name;
    Attr attr; /* its ino is 0 if the name is free */
} Slot;

static bool load_slot(Change *change, Slot *slot, GError **error)
{
    uint64_t ino = entry_find(change->store, slot->dir->ino, slot->name);
    slot->attr = (Attr){0};
    return !ino || change_load(change, ino, &slot->attr, error);
}

static bool open_slot(Change *change, uint64_t dir, Slot *slot, GError **error)
{
    return name_check(slot->name, error) && change_load_directory(change, dir, slot->dir, error) &&
           load_slot(change, slot, error);
}

/* Under its lease the client saw what is there. Without, someone may have replaced or changed it. */
static bool is_as_expected(const Change *change, const Slot *slot, const Atlas__Expected *expected)
{
    if (!expected)
        return true;
    return slot->attr.ino == expected->ino && (!expected->ino || slot->attr.ctime_ns == expected->ctime_ns ||
                                               change_is_own(change, slot->dir->ino));
}

static bool check_removal(Change *change, const Attr *attr, bool as_directory, GError **error)
{
    if (!attr_check_removal(attr, as_directory, error))
        return false;
    if (as_directory && entries_any_in(change->store, attr->ino))
        return fail_code(error, ENOTEMPTY);
    return homes_check_movable(change, attr, error);
}

/* For a name in `dir` that is to be given to `from`, or to something in it. */
static bool check_destination(const Change *change, const Attr *from, const Attr *dir, GError **error)
{
    return (from->home == dir->home || fail(error, EXDEV, "a name cannot cross the edge of a home")) &&
           change_check_writable(change, dir, error);
}

static void empty_slot(Change *change, Slot *slot)
{
    trash_consider(change, slot->dir->ino, slot->name, &slot->attr);
    change_unlink(change, slot->dir, slot->name, &slot->attr);
    change_save(change, &slot->attr);
}

bool op_check_make(const Atlas__Make *make, GError **error)
{
    uint32_t mode = make->mode;
    if (!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode) && !S_ISCHR(mode) && !S_ISBLK(mode) &&
        !S_ISFIFO(mode) && !S_ISSOCK(mode))
        return fail(error, EINVAL, "mode %o has no file type", mode);
    if (make->target.len > MAX_TARGET_BYTES)
        return fail(error, ENAMETOOLONG, "a link's target is longer than %d bytes", MAX_TARGET_BYTES);
    if (S_ISLNK(mode) && (!make->target.len || !bytes_are_text(make->target)))
        return fail(error, EINVAL, "a symbolic link needs a target with no NUL byte");
    if (!S_ISREG(mode) && (make->handle || make->placed))
        return fail(error, EINVAL, "only a regular file can be opened");
    return (make->handle && !make->name.len) || name_check(make->name, error);
}

static bool choose_ino(Change *change, Attr *attr, GError **error)
{
    if (!attr->ino)
        attr->ino = schema_take_ids(change->store, 1);
    return attr->ino < federation_next_id(change->store) ||
           fail(error, EINVAL, "the inode number has not been reserved");
}

bool op_make(Change *change, const Atlas__Make *make, GError **error)
{
    if (!op_check_make(make, error))
        return false;
    Attr dir = {0};
    g_autoptr(GError) conflict = NULL;
    if (change_load_directory(change, make->dir, &dir, &conflict) &&
        (!entry_find(change->store, dir.ino, make->name) || fail_code(&conflict, EEXIST)))
        change_check_writable(change, &dir, &conflict);
    if (conflict && !change->claim.delegated)
        return error_move(error, &conflict);

    Attr attr = attr_make(make, &dir, change->time_ns);
    attr.home = conflict ? 0 : attr.home;
    if (!choose_ino(change, &attr, error))
        return false;
    change->result->ino = attr.ino;
    /* The row is written once, as it will be when it has its name. */
    bool named = make->name.len && !conflict;
    Attr row = attr;
    if (named)
        attr_link(&row, &(Attr){.ino = dir.ino}, change->time_ns);
    if (!inode_insert(change->store, &row, make->target))
        return fail(error, EINVAL, "the inode number is in use");
    if ((make->handle || make->placed) && !op_open_new(change, make, &attr, error))
        return false;
    if (S_ISDIR(attr.mode)) {
        g_array_append_val(change->claim.writes, attr.ino);
        g_array_append_val(change->offers, attr.ino);
    }
    if (conflict) {
        lost_found_keep(change, &attr, make->dir, make->name,
                        !dir.ino   ? "its directory was removed"
                        : dir.home ? "its directory became a home"
                                   : "the name was taken");
        return true;
    }
    if (named) {
        change_link(change, &dir, make->name, &attr);
        change_save(change, &dir);
    }
    if (make->handle && !change->claim.delegated)
        quotas_show(change, &attr, make->handle);
    change_show(change, &attr);
    return true;
}

bool op_link(Change *change, const Atlas__Link *link, GError **error)
{
    Attr attr = {0};
    Attr dir = {0};
    Slot slot = {.dir = &dir, .name = link->name};
    if (!change_load(change, link->ino, &attr, error))
        return false;
    if (S_ISDIR(attr.mode) || attr.nlink >= MAX_LINKS)
        return fail_code(error, S_ISDIR(attr.mode) ? EPERM : EMLINK);
    change->result->ino = attr.ino;
    g_autoptr(GError) conflict = NULL;
    if (open_slot(change, link->dir, &slot, &conflict) && check_destination(change, &attr, &dir, &conflict) &&
        slot.attr.ino && (!link->replace || slot.attr.ino == attr.ino))
        error_set(&conflict, EEXIST, "%s", g_strerror(EEXIST));
    if (conflict && change->claim.delegated && name_check(link->name, NULL) && !attr.home) {
        lost_found_keep(change, &attr, link->dir, link->name, "the name was taken or its directory removed");
        return true;
    }
    if (conflict)
        return error_move(error, &conflict);
    if (slot.attr.ino) {
        if (!check_removal(change, &slot.attr, false, error))
            return false;
        versions_supersede(change, dir.ino, &slot.attr, &attr);
        empty_slot(change, &slot);
    }
    change_link(change, &dir, link->name, &attr);
    change_save(change, &attr);
    change_save(change, &dir);
    return true;
}

bool op_unlink(Change *change, const Atlas__Unlink *unlink, GError **error)
{
    Attr dir = {0};
    Slot slot = {.dir = &dir, .name = unlink->name};
    if (!open_slot(change, unlink->dir, &slot, error))
        return false;
    if (!slot.attr.ino)
        return change->claim.delegated || fail_code(error, ENOENT);
    if (!change_check_writable(change, &dir, error))
        return false;
    if (!is_as_expected(change, &slot, unlink->expected))
        return fail(error, ESTALE, "another client has changed it");
    if (!check_removal(change, &slot.attr, unlink->directory, error))
        return false;
    change->result->ino = slot.attr.ino;
    empty_slot(change, &slot);
    change_save(change, &dir);
    return true;
}

static bool check_rename(Change *change, const Atlas__Rename *rename, const Slot *from, const Slot *to,
                         GError **error)
{
    if (!check_destination(change, from->dir, to->dir, error) ||
        !homes_check_movable(change, &from->attr, error) ||
        (rename->exchange && !homes_check_movable(change, &to->attr, error)))
        return false;
    if (rename->exchange ? !to->attr.ino : rename->no_replace && to->attr.ino)
        return fail_code(error, rename->exchange ? ENOENT : EEXIST);
    if (!is_as_expected(change, to, rename->new_expected))
        return fail(error, ESTALE, "another client has changed its destination");
    if (S_ISDIR(from->attr.mode) && inode_is_within(change->store, to->dir->ino, from->attr.ino))
        return fail(error, EINVAL, "a directory cannot move into itself");
    if (S_ISDIR(to->attr.mode) && inode_is_within(change->store, from->dir->ino, to->attr.ino))
        return fail_code(error, rename->exchange ? EINVAL : ENOTEMPTY);
    return !to->attr.ino || rename->exchange || to->attr.ino == from->attr.ino ||
           check_removal(change, &to->attr, S_ISDIR(from->attr.mode), error);
}

/* What is below a directory comes under other policies with it. */
static void move_tree(Change *change, const Attr *tree, uint64_t from, uint64_t to)
{
    if (!S_ISDIR(tree->mode) || (from == to && !policies_in_use(change->manager, POLICY_LAYOUT)))
        return;
    Policy before = policies_load(change->store, from, change->arena);
    Policy after = policies_load(change->store, to, change->arena);
    if (policies_in_use(change->manager, POLICY_LAYOUT))
        change->rescans |= EVENT_FILES;
    /* A tile's place is in the names above it. */
    if (policy_has_tiles(&after) || policy_packs(&before) != policy_packs(&after))
        change->rescans |= EVENT_DIRECTORIES;
    if (from == to)
        return;
    change->claim.moves_placement |= quotas_charge_move(change, tree->ino, from, to);
    change->claim.moves_placement |= !g_str_equal(before.values[POLICY_SITES], after.values[POLICY_SITES]);
    if (policy_replicas_differ(&before, &after))
        change->rescans |= EVENT_REPLICAS;
}

static void move(Change *change, Slot *from, Slot *to, bool exchange)
{
    move_tree(change, &from->attr, from->dir->ino, to->dir->ino);
    if (exchange) {
        move_tree(change, &to->attr, to->dir->ino, from->dir->ino);
    } else {
        versions_supersede(change, to->dir->ino, &to->attr, &from->attr);
        trash_consider(change, to->dir->ino, to->name, &to->attr);
    }
    change_unlink(change, from->dir, from->name, &from->attr);
    if (to->attr.ino) {
        change_unlink(change, to->dir, to->name, &to->attr);
        if (exchange)
            change_link(change, from->dir, from->name, &to->attr);
        change_save(change, &to->attr);
    }
    change_link(change, to->dir, to->name, &from->attr);
    change_save(change, &from->attr);
    change_save(change, from->dir);
    if (to->dir != from->dir)
        change_save(change, to->dir);
}

static bool leave_whiteout(Change *change, const Atlas__Rename *rename, GError **error)
{
    Atlas__Make make = MESSAGE(make, .dir = rename->dir, .name = rename->name, .ino = rename->whiteout->ino,
                               .mode = S_IFCHR, .uid = rename->whiteout->uid, .gid = rename->whiteout->gid);
    uint64_t moved = change->result->ino;
    bool made = op_make(change, &make, error);
    change->result->ino = moved;
    return made;
}

bool op_rename(Change *change, const Atlas__Rename *rename, GError **error)
{
    Attr dirs[2] = {0};
    Slot from = {.dir = &dirs[0], .name = rename->name};
    Slot to = {.dir = &dirs[rename->new_dir != rename->dir], .name = rename->new_name};
    g_autoptr(GError) conflict = NULL;
    if (rename->whiteout && (rename->exchange || change->claim.delegated))
        return fail(error, EINVAL, "a whiteout is left neither by an exchange nor under a lease");
    if (!open_slot(change, rename->dir, &from, error))
        return false;
    open_slot(change, rename->new_dir, &to, &conflict);
    if (!from.attr.ino)
        return fail_code(error, ENOENT);
    if (rename->expected && rename->expected->ino != from.attr.ino)
        return fail(error, ESTALE, "another client has replaced it");
    change->result->ino = from.attr.ino;
    if (!conflict && check_rename(change, rename, &from, &to, &conflict)) {
        if (from.attr.ino == to.attr.ino)
            return true;
        move(change, &from, &to, rename->exchange);
        return !rename->whiteout || leave_whiteout(change, rename, error);
    }
    if (!change->claim.delegated || !name_check(rename->new_name, NULL) || from.dir->home ||
        !homes_check_movable(change, &from.attr, NULL))
        return error_move(error, &conflict);
    change_unlink(change, from.dir, from.name, &from.attr);
    change_save(change, from.dir);
    lost_found_keep(change, &from.attr, rename->new_dir, rename->new_name, "the name was taken or changed");
    return true;
}
