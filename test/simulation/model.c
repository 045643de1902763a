#include "test/simulation/model.h"

#include <errno.h>
#include <glib.h>
#include <sys/stat.h>

/* Sets of errno values, of which 0 is success. Where several causes hold, any of them is a right answer. */
#define CODE(code) ((uint64_t)1 << (code))
#define IF(condition, code) ((condition) ? CODE(code) : 0)

enum {
    CODE_LIMIT = 64
};

Tree tree_new(void)
{
    return (Tree){.inodes[TOP_TAG] = {.mode = S_IFDIR | TOP_MODE, .links = 2}};
}

bool op_changes(const Op *op)
{
    return op->verb < LOOK_UP && (op->code == 0 || op->code == UNANSWERED);
}

static bool is_directory(const Tree *tree, Tag tag)
{
    return S_ISDIR(tree->inodes[tag].mode);
}

static bool is_gone(const Tree *tree, Tag tag)
{
    return !tree->inodes[tag].links;
}

static bool has_entries(const Tree *tree, Tag tag)
{
    return memcmp(tree->inodes[tag].entries, (Tag[NAME_COUNT]){0}, NAME_COUNT) != 0;
}

static bool is_within(const Tree *tree, Tag dir, Tag ancestor)
{
    while (dir && dir != ancestor)
        dir = tree->inodes[dir].parent;
    return dir;
}

static uint64_t removal_errors(const Tree *tree, Tag tag, bool as_directory)
{
    if (!as_directory)
        return IF(is_directory(tree, tag), EISDIR);
    return IF(!is_directory(tree, tag), ENOTDIR) | IF(has_entries(tree, tag), ENOTEMPTY);
}

static uint64_t rename_errors(const Tree *tree, const Op *op)
{
    Tag from = tree->inodes[op->dir].entries[op->name];
    Tag to = tree->inodes[op->new_dir].entries[op->new_name];
    bool exchanges = op->verb == EXCHANGE;
    if (!from || is_gone(tree, op->new_dir))
        return CODE(ENOENT);
    return IF(exchanges && !to, ENOENT) | IF(op->verb == RENAME_IF_FREE && to, EEXIST) |
           IF(is_within(tree, op->new_dir, from), EINVAL) |
           IF(to && is_within(tree, op->dir, to), exchanges ? EINVAL : ENOTEMPTY) |
           (to && to != from && !exchanges ? removal_errors(tree, to, is_directory(tree, from)) : 0);
}

/* A file outlives its last name for a while, so a call on it may still succeed. */
static uint64_t inode_outcomes(const Tree *tree, Tag tag, uint64_t errors)
{
    bool may_exist = !is_gone(tree, tag) || S_ISREG(tree->inodes[tag].mode);
    return errors | IF(is_gone(tree, tag), ENOENT) | IF(may_exist && !errors, 0);
}

static uint64_t outcomes(const Tree *tree, const Op *op)
{
    Tag found = tree->inodes[op->dir].entries[op->name];
    uint64_t errors = IF(is_gone(tree, op->dir), ENOENT);
    switch (op->verb) {
    case MAKE:
        errors |= IF(found, EEXIST);
        break;
    case LINK:
        return inode_outcomes(tree, op->inode,
                              errors | IF(found, EEXIST) | IF(is_directory(tree, op->inode), EPERM));
    case UNLINK:
    case RMDIR:
        errors |= found ? removal_errors(tree, found, op->verb == RMDIR) : CODE(ENOENT);
        break;
    case RENAME:
    case RENAME_IF_FREE:
    case EXCHANGE:
        errors |= rename_errors(tree, op);
        break;
    case CHMOD:
        return inode_outcomes(tree, op->inode, 0);
    case STAT:
        errors = IF(is_gone(tree, op->inode), ENOENT);
        break;
    case LOOK_UP:
    case LIST:
        break;
    }
    return errors ? errors : CODE(0);
}

static void add_name(Tree *tree, Tag dir, uint8_t name, Tag tag)
{
    tree->inodes[dir].entries[name] = tag;
    tree->inodes[tag].links++;
    if (is_directory(tree, tag)) {
        tree->inodes[tag].links++;
        tree->inodes[tag].parent = dir;
        tree->inodes[dir].links++;
    }
}

/* Returns what had the name, if anything. */
static Tag remove_name(Tree *tree, Tag dir, uint8_t name)
{
    Tag tag = tree->inodes[dir].entries[name];
    if (!tag)
        return NO_TAG;
    tree->inodes[dir].entries[name] = NO_TAG;
    tree->inodes[tag].links--;
    if (is_directory(tree, tag)) {
        tree->inodes[tag].links--;
        tree->inodes[tag].parent = NO_TAG;
        tree->inodes[dir].links--;
    }
    return tag;
}

static void move(Tree *tree, const Op *op)
{
    if (tree->inodes[op->dir].entries[op->name] == tree->inodes[op->new_dir].entries[op->new_name])
        return;
    Tag from = remove_name(tree, op->dir, op->name);
    Tag to = remove_name(tree, op->new_dir, op->new_name);
    add_name(tree, op->new_dir, op->new_name, from);
    if (op->verb == EXCHANGE)
        add_name(tree, op->dir, op->name, to);
}

static bool lists(const Inode *dir, const Tag *entries)
{
    for (int name = 0; name < NAME_COUNT; name++)
        if (entries[name] == ANY_TAG ? !dir->entries[name] : entries[name] != dir->entries[name])
            return false;
    return true;
}

bool tree_apply(Tree *tree, const Op *op)
{
    int code = op->code == UNANSWERED ? 0 : op->code;
    if (code >= CODE_LIMIT || !(outcomes(tree, op) & CODE(code)))
        return false;
    if (code)
        return true;
    Inode *inode = &tree->inodes[op->inode];
    switch (op->verb) {
    case MAKE:
        inode->mode = op->mode;
        add_name(tree, op->dir, op->name, op->inode);
        break;
    case LINK:
        add_name(tree, op->dir, op->name, op->inode);
        break;
    case UNLINK:
    case RMDIR:
        remove_name(tree, op->dir, op->name);
        break;
    case RENAME:
    case RENAME_IF_FREE:
    case EXCHANGE:
        move(tree, op);
        break;
    case CHMOD:
        inode->mode = (inode->mode & S_IFMT) | op->mode;
        break;
    case LOOK_UP:
        return tree->inodes[op->dir].entries[op->name] == op->inode;
    case STAT:
        return inode->mode == op->mode && inode->links == op->links;
    case LIST:
        return lists(&tree->inodes[op->dir], op->entries);
    }
    return true;
}

const char *name_text(uint8_t name)
{
    static const char *const texts[NAME_COUNT] = {"a", "b", "c", "d"};
    return texts[name];
}

static void describe_entries(GString *text, const Tag *entries)
{
    g_string_append(text, " {");
    for (uint8_t name = 0; name < NAME_COUNT; name++)
        if (entries[name] == ANY_TAG)
            g_string_append_printf(text, " %s", name_text(name));
        else if (entries[name])
            g_string_append_printf(text, " %s=#%u", name_text(name), entries[name]);
    g_string_append(text, " }");
}

char *op_describe(const Op *op)
{
    static const char *const verbs[] = {"make",     "link",  "unlink",  "rmdir", "rename", "rename if free",
                                        "exchange", "chmod", "look up", "stat",  "list"};
    GString *text = g_string_new(verbs[op->verb]);
    if (op->verb == MAKE || op->verb == LINK || op->verb == CHMOD || op->verb == STAT)
        g_string_append_printf(text, " #%u", op->inode);
    if (op->verb == MAKE || op->verb == CHMOD)
        g_string_append_printf(text, " mode %o", op->mode);
    if (op->dir)
        g_string_append_printf(text, " #%u/%s", op->dir, op->verb == LIST ? "" : name_text(op->name));
    if (op->new_dir)
        g_string_append_printf(text, " #%u/%s", op->new_dir, name_text(op->new_name));
    if (op->code)
        g_string_append_printf(text, ": %s", op->code == UNANSWERED ? "?" : g_strerror(op->code));
    else if (op->verb == LOOK_UP && op->inode)
        g_string_append_printf(text, ": #%u", op->inode);
    else if (op->verb == STAT)
        g_string_append_printf(text, ": mode %o, %u links", op->mode, op->links);
    else if (op->verb == LIST)
        describe_entries(text, op->entries);
    else
        g_string_append(text, op->verb == LOOK_UP ? ": nothing" : ": done");
    return g_string_free(text, FALSE);
}

char *tree_describe(const Tree *tree)
{
    GString *text = g_string_new(NULL);
    for (unsigned tag = TOP_TAG; tag < MAX_TAGS; tag++) {
        const Inode *inode = &tree->inodes[tag];
        if (inode->links)
            g_string_append_printf(text, " #%u:%o", tag, inode->mode);
        if (inode->links && S_ISDIR(inode->mode))
            describe_entries(text, inode->entries);
    }
    return g_string_free(text, FALSE);
}
