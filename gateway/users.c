#include "gateway/users.h"

#include "base/error.h"
#include "base/text.h"

#include <grp.h>
#include <pwd.h>

enum {
    USER_ENTRY_BYTES = 4096,
    GROUP_ENTRY_BYTES = 1 << 20, /* it lists the members */
    NO_GROUP = 65534
};

bool user_find(const char *name, User *user, GError **error)
{
    char buffer[USER_ENTRY_BYTES];
    struct passwd entry;
    struct passwd *found = NULL;
    if (strlen(name) > USER_MAX_NAME_BYTES || getpwnam_r(name, &entry, buffer, sizeof(buffer), &found) != 0 ||
        !found)
        return fail(error, ENOENT, "this machine has no user '%s'", name);
    if (entry.pw_uid == 0)
        return fail(error, EPERM, "'%s' is root, which no caller may be", name);
    gid_t gids[USER_MAX_GROUPS];
    int count = USER_MAX_GROUPS;
    *user = (User){.uid = entry.pw_uid, .gid = entry.pw_gid ? entry.pw_gid : NO_GROUP};
    if (getgrouplist(name, user->gid, gids, &count) < 0)
        return fail(error, E2BIG, "'%s' is in more than %d groups", name, USER_MAX_GROUPS);
    g_strlcpy(user->name, name, sizeof(user->name));
    for (int i = 0; i < count; i++)
        if (gids[i])
            user->gids[user->gid_count++] = gids[i];
    return true;
}

User user_believe(const char *name, const User *guest)
{
    User user;
    return user_find(name, &user, NULL) ? user : *guest;
}

static char *ask_for_user(uint32_t uid)
{
    char buffer[USER_ENTRY_BYTES];
    struct passwd entry;
    struct passwd *found = NULL;
    getpwuid_r(uid, &entry, buffer, sizeof(buffer), &found);
    return found ? text_printable(entry.pw_name) : NULL;
}

static char *ask_for_group(uint32_t gid)
{
    g_autofree char *buffer = g_malloc(GROUP_ENTRY_BYTES);
    struct group entry;
    struct group *found = NULL;
    getgrgid_r(gid, &entry, buffer, GROUP_ENTRY_BYTES, &found);
    return found ? text_printable(entry.gr_name) : NULL;
}

/* A listing asks for the same few names for every entry. */
static const char *remembered(GHashTable **names, uint32_t id, char *(*ask)(uint32_t id))
{
    static GMutex lock;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    if (!*names)
        *names = g_hash_table_new(NULL, NULL);
    char *name = g_hash_table_lookup(*names, GUINT_TO_POINTER(id));
    if (!name) {
        name = ask(id);
        name = name ? name : g_strdup_printf("%u", id);
        g_hash_table_insert(*names, GUINT_TO_POINTER(id), name);
    }
    return name;
}

const char *user_name_of(uint32_t uid)
{
    static GHashTable *names;
    return remembered(&names, uid, ask_for_user);
}

const char *group_name_of(uint32_t gid)
{
    static GHashTable *names;
    return remembered(&names, gid, ask_for_group);
}

bool group_find(const char *name, uint32_t *gid, GError **error)
{
    g_autofree char *buffer = g_malloc(GROUP_ENTRY_BYTES);
    struct group entry;
    struct group *found = NULL;
    guint64 number = 0;
    getgrnam_r(name, &entry, buffer, GROUP_ENTRY_BYTES, &found);
    if (!found && !g_ascii_string_to_unsigned(name, 10, 0, UINT32_MAX - 1, &number, NULL))
        return fail(error, EINVAL, "the gateway's machine has no group '%s'", name);
    *gid = found ? entry.gr_gid : (uint32_t)number;
    return true;
}
