#include "gateway/tree.h"

#include "base/error.h"
#include "client/namespace/places.h"

GArray *items_new(void)
{
    GArray *items = g_array_new(FALSE, FALSE, sizeof(Item));
    g_array_set_clear_func(items, (GDestroyNotify)item_clear);
    return items;
}

static Item entry_of(const Visitor *visitor, const Item *dir, const char *name, const Attr *attr)
{
    Item item = {g_build_path("/", dir->path, name, NULL), dir->attr, g_strdup(name), *attr,
                 .listed = !S_ISLNK(attr->mode)};
    g_auto(Item) target = {0};
    if (S_ISLNK(attr->mode) && tree_find(visitor, item.path, TREE_FOLLOW, &target, NULL) && target.attr.ino)
        item.attr = target.attr;
    return item;
}

bool tree_list(const Visitor *visitor, const Item *dir, const char *after, size_t most, GArray *items,
               bool *more, GError **error)
{
    if (!tree_check(visitor, &dir->attr, S_IROTH | S_IXOTH, dir->path, error))
        return false;
    g_autoptr(Listing) listing = listing_resume(visitor->client, dir->attr.ino, after);
    for (size_t i = 0;; i++) {
        DirEntry entry;
        if (!listing_get(listing, i, &entry, error))
            return fail_prefix(error, "%s", dir->path);
        *more = entry.ino;
        if (!entry.ino || i == most)
            return true;
        Item item = entry_of(visitor, dir, entry.name, listing_attr(listing, i));
        g_array_append_val(items, item);
    }
}

typedef struct {
    const Visitor *visitor;
    TreeVisit visit;
    void *context;
} TreeWalk;

static bool walk_below(const TreeWalk *walk, const Attr *dir, const char *path, unsigned depth,
                       GError **error)
{
    if (depth > TREE_MAX_DEPTH)
        return fail(error, ENAMETOOLONG, "the tree is more than %d directories deep", TREE_MAX_DEPTH);
    g_autoptr(Listing) listing = listing_resume(walk->visitor->client, dir->ino, "");
    for (size_t i = 0;; i++) {
        DirEntry entry;
        g_autoptr(GError) cause = NULL;
        /* One that has just been removed holds nothing. */
        if (!listing_get(listing, i, &entry, &cause))
            return error_is(cause, ENOENT) || error_move(error, &cause);
        if (!entry.ino)
            return true;
        if (!i && !tree_check(walk->visitor, dir, S_IROTH | S_IXOTH, path, error))
            return false;
        Attr attr = *listing_attr(listing, i);
        g_autofree char *below = S_ISDIR(attr.mode) ? g_build_path("/", path, entry.name, NULL) : NULL;
        if ((below && !walk_below(walk, &attr, below, depth + 1, error)) ||
            !walk->visit(dir, entry.name, &attr, walk->context, error))
            return false;
    }
}

bool tree_walk(const Visitor *visitor, const Item *top, TreeVisit visit, void *context, GError **error)
{
    return !S_ISDIR(top->attr.mode) ||
           walk_below(&(TreeWalk){visitor, visit, context}, &top->attr, top->path, 0, error);
}

static bool count(const Attr *dir G_GNUC_UNUSED, const char *name G_GNUC_UNUSED, const Attr *attr,
                  void *context, GError **error G_GNUC_UNUSED)
{
    TreeSummary *summary = context;
    summary->directories += S_ISDIR(attr->mode);
    summary->files += !S_ISDIR(attr->mode);
    uint64_t bytes = S_ISREG(attr->mode) ? attr->size : 0;
    summary->bytes += bytes;
    summary->stored_bytes += bytes;
    for (size_t i = 0; i < MAX_SPARES; i++)
        summary->stored_bytes += attr->location.spares[i].site ? bytes : 0;
    return true;
}

static int64_t quota_of(const Policy *policy, PolicyKey key)
{
    double limit = policy_number(policy, key);
    return limit > 0 && limit < 0x1p63 ? (int64_t)limit : -1;
}

bool tree_summarize(const Visitor *visitor, const char *path, TreeSummary *summary, GError **error)
{
    g_auto(Item) top = {0};
    g_autoptr(Arena) arena = arena_new();
    Policy policy = policy_defaults();
    if (!tree_open(visitor, path, &top, error) ||
        (S_ISDIR(top.attr.mode) && !places_policy(visitor->client, top.attr.ino, &policy, arena, error)))
        return false;
    *summary = (TreeSummary){.file_quota = quota_of(&policy, POLICY_QUOTA_FILES),
                             .byte_quota = quota_of(&policy, POLICY_QUOTA)};
    return count(NULL, NULL, &top.attr, summary, error) && tree_walk(visitor, &top, count, summary, error);
}
