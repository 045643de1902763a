/* Names and numbers of users and groups, as this machine knows them. Thread-safe. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    USER_MAX_NAME_BYTES = 255,
    USER_MAX_GROUPS = 256
};

/* Never root, and never in root's group. */
typedef struct {
    char name[USER_MAX_NAME_BYTES + 1];
    uint32_t uid, gid;
    size_t gid_count;
    uint32_t gids[USER_MAX_GROUPS]; /* with `gid` */
} User;

/* Fails with ENOENT, or with EPERM for root under any name. */
bool user_find(const char *name, User *user, GError **error);

/* The user of that name if there may be one, and otherwise `guest`. */
User user_believe(const char *name, const User *guest);

/* These are valid UTF-8 and last as long as the process. A number with no name is given in decimal. */
const char *user_name_of(uint32_t uid);
const char *group_name_of(uint32_t gid);

/* From such a name. Fails with EINVAL. */
bool group_find(const char *name, uint32_t *gid, GError **error);
