/* The tokens that let HTTP callers in. Their file has a line "USER TOKEN" or "USER TOKEN write" for each, and
 * may have blank lines and comments that start with '#'. */
#pragma once

#include "gateway/users.h"

enum {
    TOKEN_MIN_BYTES = 16
};

typedef struct {
    User user;
    bool may_write;
} Grant;

/* Fails, naming the line but never a token, for a bad line or a file that every user can read. */
GHashTable *tokens_load(const char *path, GError **error);

/* NULL if there is no such token. The time that it takes says nothing of those that there are. */
const Grant *tokens_find(GHashTable *tokens, const char *token);
