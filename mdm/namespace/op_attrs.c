#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/scenes.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/homes.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/quotas.h"

#define PERMISSION_FIELDS \
    (ATLAS__SET_ATTR__FIELD__MODE | ATLAS__SET_ATTR__FIELD__UID | ATLAS__SET_ATTR__FIELD__GID)

enum {
    MAX_XATTR_NAME_BYTES = 255,
    MAX_XATTR_VALUE_BYTES = 64 * 1024,
    /* For each inode. The kernel cannot list more than 64 KiB of names. */
    MAX_XATTR_LIST_BYTES = 60 * 1024,
    MAX_XATTR_TOTAL_BYTES = 1024 * 1024
};

bool op_set_attr(Change *change, const Atlas__SetAttr *set, GError **error)
{
    Attr attr = {0};
    if (!change_load(change, set->ino, &attr, error))
        return false;
    change->result->ino = attr.ino;
    /* Reading a home from elsewhere leaves no trace, and is no error. */
    if (set->fields == ATLAS__SET_ATTR__FIELD__ACCESSED && !change_check_writable(change, &attr, NULL)) {
        change_show(change, &attr);
        return true;
    }
    if (!change_check_writable(change, &attr, error))
        return false;
    if (set->fields & PERMISSION_FIELDS)
        homes_note_change(change, &attr);
    attr_set(&attr, set, change->time_ns);
    change_save(change, &attr);
    return true;
}

static bool check_presence(const Atlas__SetXattrs *set, bool present, GError **error)
{
    if (present ? set->must_be_new : set->must_exist)
        return fail_code(error, present ? EEXIST : ENODATA);
    return true;
}

static bool set_policy(Change *change, Attr *attr, const Atlas__SetXattrs *set, const Atlas__Xattr *xattr,
                       GError **error)
{
    const char *name = bytes_text(xattr->name) + strlen(POLICY_PREFIX);
    PolicyKey key = 0;
    if (!policy_find_key(name, &key, error))
        return false;
    if (!S_ISDIR(attr->mode))
        return fail(error, ENOTDIR, "only a directory has a policy");
    if (!bytes_are_text(xattr->value))
        return fail(error, EINVAL, "%s: the value holds a NUL byte", name);
    bool present = policies_is_set(change->store, attr->ino, key);
    const char *value = xattr->remove ? NULL : bytes_text(xattr->value);
    if (!check_presence(set, present, error) || !policies_set(change->store, attr->ino, key, value, error) ||
        (key == POLICY_HOME && !homes_set(change, attr, value, set->force, error)))
        return false;
    bool quota = key == POLICY_QUOTA || key == POLICY_QUOTA_FILES;
    policies_note_use(change->manager, key);
    homes_note_change(change, attr);
    change->claim.moves_placement |= key == POLICY_SITES || quota;
    change->rescans |= EVENT_FILES;
    if (key == POLICY_SITES || key == POLICY_REPLICAS || key == POLICY_SPREAD || key == POLICY_KEEP ||
        key == POLICY_EVICT_AFTER)
        change->rescans |= EVENT_REPLICAS;
    if (key == POLICY_LAYOUT || key == POLICY_SCHEME || key == POLICY_GROUP || key == POLICY_VERSIONS)
        change->rescans |= EVENT_DIRECTORIES;
    if (quota)
        quotas_set(change, attr->ino);
    return true;
}

static bool set_xattr(Change *change, Attr *attr, const Atlas__SetXattrs *set, const Atlas__Xattr *xattr,
                      GError **error)
{
    Store *store = change->store;
    if (!xattr->name.len || xattr->name.len > MAX_XATTR_NAME_BYTES || !bytes_are_text(xattr->name))
        return fail(error, ERANGE, "an attribute's name must have 1 to %d bytes", MAX_XATTR_NAME_BYTES);
    if (xattr->value.len > MAX_XATTR_VALUE_BYTES)
        return fail(error, E2BIG, "an attribute's value is longer than %d bytes", MAX_XATTR_VALUE_BYTES);
    if (S_ISREG(attr->mode) && scenes_own_xattr(bytes_text(xattr->name)))
        return scenes_check_xattr(store, attr->ino, xattr, error);
    if (g_str_has_prefix(bytes_text(xattr->name), POLICY_PREFIX))
        return set_policy(change, attr, set, xattr, error);
    if (!change_check_writable(change, attr, error))
        return false;
    bool present = xattr_remove(store, attr->ino, xattr->name);
    if (!xattr->remove)
        xattr_add(store, attr->ino, xattr);
    return check_presence(set, present, error);
}

static bool count_xattrs(Store *store, Attr *attr, GError **error)
{
    XattrTotals totals = xattrs_measure(store, attr->ino);
    attr->xattrs = totals.count;
    return (totals.name_bytes <= MAX_XATTR_LIST_BYTES && totals.value_bytes <= MAX_XATTR_TOTAL_BYTES) ||
           fail(error, ENOSPC, "one file's attributes may have %d bytes of names and %d of values",
                MAX_XATTR_LIST_BYTES, MAX_XATTR_TOTAL_BYTES);
}

bool op_set_xattrs(Change *change, const Atlas__SetXattrs *set, GError **error)
{
    Attr attr = {0};
    if (change->claim.delegated)
        return fail(error, EINVAL, "attributes cannot be set under a lease");
    if (!change_load(change, set->ino, &attr, error))
        return false;
    bool of_policy = false;
    for (size_t i = 0; i < set->n_xattrs; i++) {
        if (!set_xattr(change, &attr, set, set->xattrs[i], error))
            return false;
        of_policy |= g_str_has_prefix(bytes_text(set->xattrs[i]->name), POLICY_PREFIX);
    }
    if (!count_xattrs(change->store, &attr, error))
        return false;
    if (of_policy && S_ISDIR(attr.mode))
        policies_log_warnings(change->store, attr.ino, change->arena);
    attr.ctime_ns = change->time_ns;
    change->result->ino = attr.ino;
    change_save(change, &attr);
    return true;
}

void op_restore_xattrs(Change *change, Attr *dir, const Atlas__SetXattrs *set)
{
    for (size_t i = 0; i < set->n_xattrs; i++) {
        g_autoptr(GError) error = NULL;
        if (set_xattr(change, dir, set, set->xattrs[i], &error))
            continue;
        g_autofree char *path = inode_path(change->store, dir->ino);
        lost_found_report(change, "%s is back without part of its policy: %s", path, error->message);
    }
    if (set->n_xattrs && count_xattrs(change->store, dir, NULL))
        change_save(change, dir);
}
