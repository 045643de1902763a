/* The namespace by path, with the checks that a kernel makes for a mount. Thread-safe.
 *
 * A path starts at the root and has no "." or "..". Symbolic links are followed while they stay in the
 * federation: an absolute one names a place on some other machine, and leads nowhere. */
#pragma once

#include "client/views/views.h"
#include "gateway/gateway.h"

enum {
    TREE_MAX_PATH_BYTES = 8192,
    TREE_MAX_DEPTH = 1000
};

typedef struct {
    char *path;
    Attr dir; /* that the name is in; its ino is 0 for the root */
    char *name;
    Attr attr; /* its ino is 0 if the name is free */
    ViewResult *view;
    bool listed; /* its attributes have just come from the manager */
} Item;

void item_clear(Item *item);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Item, item_clear)

/* The item itself if it is a directory, and otherwise the one that it is in. */
uint64_t item_directory(const Item *item);

enum {
    TREE_FOLLOW = 1,      /* a symbolic link at the end too */
    TREE_MAKE_PARENTS = 2 /* not durably */
};

/* Finds the last name of a path, which may be free, and no view. The item must be zeroed. */
bool tree_find(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error);

/* Makes `name` in the item's directory, unchecked and not durably. The item becomes what then has that name.
 */
bool tree_make_directory(const Visitor *visitor, Item *item, const char *name, uint32_t mode, GError **error);

/* Finds what can be read there, which may be a view. Fails with ENOENT where there is nothing. */
bool tree_open(const Visitor *visitor, const char *path, Item *item, GError **error);

/* The attributes of a file that the visitor may read, from the cache alone. It never waits, and returns false
 * for anything else. */
bool tree_peek(const Visitor *visitor, const char *path, Attr *attr);

/* Fails with EACCES. `needed` is made of S_IROTH, S_IWOTH and S_IXOTH. */
bool tree_check(const Visitor *visitor, const Attr *attr, uint32_t needed, const char *path, GError **error);

/* Fails with EROFS if the visitor may change nothing. */
bool tree_check_writer(const Visitor *visitor, GError **error);

Caller tree_caller(const Visitor *visitor);

/* Appends to an array of Item up to `most` of a directory's entries, from the name that follows `after`, and
 * says whether more follow. A symbolic link has the attributes of what it leads to, if that is anything. */
bool tree_list(const Visitor *visitor, const Item *dir, const char *after, size_t most, GArray *items,
               bool *more, GError **error);

GArray *items_new(void);

/* Takes what lies in `dir` under `name`. */
typedef bool (*TreeVisit)(const Attr *dir, const char *name, const Attr *attr, void *context, GError **error);

/* Visits all that is below a directory, each directory after what it holds, following no symbolic link. */
bool tree_walk(const Visitor *visitor, const Item *top, TreeVisit visit, void *context, GError **error);

typedef struct {
    uint64_t files, directories; /* with the top */
    uint64_t bytes, stored_bytes;
    int64_t file_quota, byte_quota; /* its own, or -1 */
} TreeSummary;

bool tree_summarize(const Visitor *visitor, const char *path, TreeSummary *summary, GError **error);
