#include "client/namespace/xattrs.h"

#include "base/error.h"
#include "client/file/contents.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/delegate.h"
#include "client/session/home.h"
#include "placement/policy.h"

/* POSIX ACLs are in "system.", and are refused rather than stored and not enforced. */
static bool check_name(const char *name, GError **error)
{
    return g_str_has_prefix(name, "user.") || g_str_has_prefix(name, "trusted.") ||
           g_str_has_prefix(name, "security.") || fail_code(error, EOPNOTSUPP);
}

/* Most files have none, and the kernel asks before many a write. */
static const Atlas__Xattrs *fetch(Client *client, uint64_t ino, bool inherited, Arena *arena, GError **error)
{
    Answer answer;
    if (!inherited && cache_get(client->session->cache, ino, &answer, NULL) && !answer.attr.xattrs)
        return MESSAGE_NEW(arena, xattrs);
    Atlas__InodeRequest request = MESSAGE(inode_request, .session = client->session->id, .ino = ino);
    void *local = NULL;
    if (home_read(client->session, "GetXattrs", &request, &local, arena, error))
        return local;
    if (inherited || !contents_get_attr(client->contents, ino, &answer.attr))
        return session_read(client->session, "GetXattrs", &request, arena, error);
    g_autoptr(GError) cause = NULL;
    const Atlas__Xattrs *all = session_read_briefly(client->session, "GetXattrs", &request, arena, &cause);
    if ((error_is(cause, ENOTCONN) || error_is(cause, EHOSTUNREACH)) && !answer.attr.xattrs)
        return MESSAGE_NEW(arena, xattrs);
    if (cause)
        error_move(error, &cause);
    return all;
}

static GBytes *find(Atlas__Xattr *const *xattrs, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++)
        if (g_str_equal(bytes_text(xattrs[i]->name), name))
            return g_bytes_new(xattrs[i]->value.data, xattrs[i]->value.len);
    return NULL;
}

GBytes *xattrs_get(Client *client, uint64_t ino, const char *name, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const StationCalls *station = client->session->station;
    if (station && ino == ROOT_INO && g_str_equal(name, STATION_XATTR))
        return message_pack(station->describe(station->station, true, arena));
    const Atlas__Xattrs *all = check_name(name, error)
                                   ? fetch(client, ino, g_str_has_prefix(name, POLICY_PREFIX), arena, error)
                                   : NULL;
    if (!all)
        return NULL;
    GBytes *value = find(all->xattrs, all->n_xattrs, name);
    value = value ? value : find(all->inherited, all->n_inherited, name);
    if (!value)
        error_set(error, ENODATA, "%s", g_strerror(ENODATA));
    return value;
}

GBytes *xattrs_list(Client *client, uint64_t ino, bool privileged, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Xattrs *all = fetch(client, ino, false, arena, error);
    if (!all)
        return NULL;
    GByteArray *names = g_byte_array_new();
    for (size_t i = 0; i < all->n_xattrs; i++) {
        const char *name = bytes_text(all->xattrs[i]->name);
        if (privileged || !g_str_has_prefix(name, "trusted."))
            g_byte_array_append(names, (const guint8 *)name, (guint)strlen(name) + 1);
    }
    return g_byte_array_free_to_bytes(names);
}

bool xattrs_set(Client *client, Atlas__SetXattrs *set, GError **error)
{
    for (size_t i = 0; i < set->n_xattrs; i++)
        if (!check_name(bytes_text(set->xattrs[i]->name), error))
            return false;
    return delegate_or_call(client->session, &OP(SET_XATTRS, set_xattrs, set), false, &(Attr){0}, error);
}
