#include "base/acl.h"

#include <glib.h>
#include <linux/nfs4.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>
#include <sys/stat.h>

#define POSIX_ACCESS "system.posix_acl_access"
#define POSIX_DEFAULT "system.posix_acl_default"
#define NFS4 "system.nfs4_acl"

enum {
    ALL_RIGHTS = ACL_READ | ACL_WRITE | ACL_EXECUTE,
    GROUP_SHIFT = 3,
    XDR_UNIT = 4
};

/* What every member of the owning group may do, and what everybody else may. */
typedef struct {
    unsigned group, others;
} Rights;

bool acl_is_named(const char *name)
{
    return g_str_equal(name, POSIX_ACCESS) || g_str_equal(name, POSIX_DEFAULT) || g_str_equal(name, NFS4);
}

/* A named user may be in the owning group or not. A named group only adds to the rights of the owning group's
 * members, but takes the place of others' rights. */
static Rights posix_rights(const uint8_t *list, size_t size, uint32_t owner)
{
    struct posix_acl_xattr_header header;
    struct posix_acl_xattr_entry entry;
    if (size < sizeof(header) || (size - sizeof(header)) % sizeof(entry))
        return (Rights){0};
    memcpy(&header, list, sizeof(header));
    if (GUINT32_FROM_LE(header.a_version) != POSIX_ACL_XATTR_VERSION)
        return (Rights){0};
    Rights rights = {0};
    unsigned mask = ALL_RIGHTS, users = ALL_RIGHTS, groups = ALL_RIGHTS;
    bool any_named = false;
    for (size_t at = sizeof(header); at < size; at += sizeof(entry)) {
        memcpy(&entry, list + at, sizeof(entry));
        unsigned tag = GUINT16_FROM_LE(entry.e_tag), granted = GUINT16_FROM_LE(entry.e_perm) & ALL_RIGHTS;
        bool named = tag == ACL_GROUP || (tag == ACL_USER && GUINT32_FROM_LE(entry.e_id) != owner);
        any_named |= named;
        if (named)
            *(tag == ACL_USER ? &users : &groups) &= granted;
        else if (tag == ACL_MASK)
            mask = granted;
        else if (tag == ACL_GROUP_OBJ)
            rights.group = granted;
        else if (tag == ACL_OTHER)
            rights.others = granted;
    }
    rights.group &= mask & users;
    rights.others &= any_named ? mask & users & groups : ALL_RIGHTS;
    return rights;
}

typedef struct {
    const uint8_t *data;
    size_t left;
} Xdr;

static bool take_number(Xdr *xdr, uint32_t *number)
{
    if (xdr->left < XDR_UNIT)
        return false;
    memcpy(number, xdr->data, XDR_UNIT);
    *number = GUINT32_FROM_BE(*number);
    *xdr = (Xdr){xdr->data + XDR_UNIT, xdr->left - XDR_UNIT};
    return true;
}

static bool is_for(const Xdr *who, const char *special)
{
    return who->left == strlen(special) && memcmp(who->data, special, who->left) == 0;
}

/* The first entry that speaks of a right decides it (RFC 7530, 6.2.1). With `inherited`, these are the rights
 * to a directory's new files, which are unlimited if no entry is passed on to them. */
static Rights nfs4_rights(const uint8_t *list, size_t size, bool inherited)
{
    Xdr xdr = {list, size};
    Rights allowed = {0}, denied = {0};
    bool any = false;
    uint32_t count = 0;
    if (!take_number(&xdr, &count))
        return (Rights){0};
    for (uint32_t type = 0, flags = 0, mask = 0, length = 0; count; count--) {
        if (!take_number(&xdr, &type) || !take_number(&xdr, &flags) || !take_number(&xdr, &mask) ||
            !take_number(&xdr, &length) || length > xdr.left)
            return (Rights){0};
        Xdr who = {xdr.data, length};
        size_t padded = MIN(((size_t)length + XDR_UNIT - 1) / XDR_UNIT * XDR_UNIT, xdr.left);
        xdr = (Xdr){xdr.data + padded, xdr.left - padded};
        if (inherited ? !(flags & NFS4_ACE_FILE_INHERIT_ACE) : flags & NFS4_ACE_INHERIT_ONLY_ACE)
            continue;
        any = true;
        unsigned rights = (mask & NFS4_ACE_READ_DATA ? ACL_READ : 0) |
                          (mask & NFS4_ACE_WRITE_DATA ? ACL_WRITE : 0) |
                          (mask & NFS4_ACE_EXECUTE ? ACL_EXECUTE : 0);
        bool group = is_for(&who, "GROUP@"), everyone = is_for(&who, "EVERYONE@");
        if (type == NFS4_ACE_ACCESS_ALLOWED_ACE_TYPE) {
            allowed.group |= group || everyone ? rights & ~denied.group : 0;
            allowed.others |= everyone ? rights & ~denied.others : 0;
        } else if (type == NFS4_ACE_ACCESS_DENIED_ACE_TYPE && !is_for(&who, "OWNER@")) {
            denied.group |= rights;
            denied.others |= group ? 0 : rights;
        }
    }
    return inherited && !any ? (Rights){ALL_RIGHTS, ALL_RIGHTS} : allowed;
}

static uint32_t limit(uint32_t mode, Rights rights)
{
    return mode & (~(uint32_t)(S_IRWXG | S_IRWXO) | rights.group << GROUP_SHIFT | rights.others);
}

/* New files will have the modes that their makers give them, so only the directory can keep a class out. */
static uint32_t limit_for_new_files(uint32_t mode, Rights rights)
{
    return limit(
        mode, (Rights){rights.group & ACL_READ ? ALL_RIGHTS : 0, rights.others & ACL_READ ? ALL_RIGHTS : 0});
}

uint32_t acl_narrow_mode(uint32_t mode, uint32_t owner, const char *name, const uint8_t *list, size_t size)
{
    if (g_str_equal(name, POSIX_ACCESS))
        return limit(mode, posix_rights(list, size, owner));
    if (g_str_equal(name, POSIX_DEFAULT))
        return limit_for_new_files(mode, posix_rights(list, size, owner));
    if (!g_str_equal(name, NFS4))
        return limit(mode, (Rights){0});
    mode = limit(mode, nfs4_rights(list, size, false));
    return S_ISDIR(mode) ? limit_for_new_files(mode, nfs4_rights(list, size, true)) : mode;
}
