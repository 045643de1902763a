/* Paths, quotas and inherited policies in a tree that changes at random. The answers come from a plain list
 * of paths, in which a name is below a directory if its path starts with that directory's. */
#include "mdm/catalog/inodes.h"
#include "mdm/namespace/change.h"
#include "mdm/namespace/quotas.h"
#include "test/unit/mdm_support.h"

enum {
    MAX_NAMES = 24,
    STEPS = 400
};

typedef struct {
    const char *path; /* ends with a slash; NULL if the entry is unused */
    uint64_t ino;
    bool directory;
    unsigned size;
    unsigned max_bytes, max_files, precision; /* the policy that it sets itself; 0 for none */
} Name;

/* The first is the root. */
typedef struct {
    Name names[MAX_NAMES];
} Tree;

#define FOR_EACH_NAME(name, tree)                                                     \
    for (Name * (name) = (tree)->names; (name) < (tree)->names + MAX_NAMES; (name)++) \
        if ((name)->path)

static Tree tree;

static bool is_below(const Name *name, const Name *dir)
{
    return g_str_has_prefix(name->path, dir->path) && !g_str_equal(name->path, dir->path);
}

/* The nearest directory above it. */
static Name *parent_of(const Name *name)
{
    Name *parent = NULL;
    FOR_EACH_NAME (dir, &tree)
        if (is_below(name, dir) && (!parent || is_below(dir, parent)))
            parent = dir;
    return parent;
}

static char *base_of(const Name *name)
{
    return arena_take(arena, g_path_get_basename(name->path));
}

static char *plain_path(const Name *name)
{
    return arena_take(arena, g_canonicalize_filename(name->path, "/"));
}

typedef struct {
    unsigned bytes, files;
} Use;

static Use use_of(Tree *in, const Name *dir)
{
    Use use = {0};
    FOR_EACH_NAME (name, in)
        if (is_below(name, dir))
            use = (Use){use.bytes + name->size, use.files + 1};
    return use;
}

static bool passes_a_quota(Tree *next)
{
    FOR_EACH_NAME (dir, next) {
        const Name *old = &tree.names[dir - next->names];
        Use before = old->path ? use_of(&tree, old) : (Use){0}, after = use_of(next, dir);
        if ((dir->max_bytes && after.bytes > MAX(dir->max_bytes, before.bytes)) ||
            (dir->max_files && after.files > MAX(dir->max_files, before.files)))
            return true;
    }
    return false;
}

/* Runs an operation that would make the tree `next`, and that has no other fault than `code` or a quota. */
static void try_op(Atlas__Op *op, Tree *next, int code, Name *made)
{
    const Atlas__Result *result = run_op(op);
    assert_int_equal(result->code, code ? code : passes_a_quota(next) ? EDQUOT : 0);
    if (made)
        made->ino = result->ino;
    if (!result->code)
        tree = *next;
}

static const char *new_path(const Name *dir)
{
    static unsigned count;
    return arena_take(arena, g_strdup_printf("%s%u/", dir->path, count++));
}

/* Makes a directory or a file, or links `other` if that is a file. */
static void add_name(size_t index, const Name *dir, const Name *other)
{
    Tree next = tree;
    Name *name = &next.names[index];
    *name = (Name){.path = new_path(dir), .directory = choose(2)};
    Atlas__Op *op = make_op(dir->ino, base_of(name), name->directory ? S_IFDIR : S_IFREG);
    if (!name->directory && !other->directory) {
        name->size = other->size;
        op = NEW_OP(LINK, Link, link, .ino = other->ino, .dir = dir->ino, .name = bytes_of(base_of(name)));
    }
    try_op(op, &next, 0, name);
}

static void remove_name(const Name *name)
{
    Tree next = tree;
    next.names[name - tree.names] = (Name){0};
    try_op(unlink_op(parent_of(name)->ino, base_of(name), name->directory), &next,
           use_of(&tree, name).files ? ENOTEMPTY : 0, NULL);
}

static void move_name(const Name *name, const Name *dir)
{
    Tree next = tree;
    const char *path = new_path(dir);
    FOR_EACH_NAME (moved, &next)
        if (g_str_has_prefix(moved->path, name->path))
            moved->path = arena_take(arena, g_strconcat(path, moved->path + strlen(name->path), NULL));
    try_op(rename_op(parent_of(name)->ino, base_of(name), dir->ino, base_of(&(Name){.path = path})), &next,
           dir == name || is_below(dir, name) ? EINVAL : 0, NULL);
}

static bool save_size(Change *change, void *context, GError **error)
{
    const Name *file = context;
    Attr attr = {0};
    if (!change_load(change, file->ino, &attr, error))
        return false;
    attr.size = file->size;
    change_save(change, &attr);
    return true;
}

/* As the report of a write, which is never refused. */
static void resize(Name *file)
{
    file->size = choose(100);
    assert_true(change_perform(manager, save_size, file, arena, NULL));
    FOR_EACH_NAME (name, &tree)
        if (name->ino == file->ino)
            name->size = file->size;
}

/* Sets or removes a key of the directory's policy, and returns its value or 0. */
static unsigned set_key(const Name *dir, const char *key, unsigned most)
{
    unsigned value = choose(2) ? 1 + choose(most) : 0;
    Atlas__Op *op = NEW_OP(SET_XATTRS, SetXattrs, set_xattrs, .ino = dir->ino);
    MESSAGE_APPEND(arena, op->set_xattrs, xattrs,
                   NEW(Xattr, xattr,
                       .name = bytes_of(arena_take(arena, g_strconcat("user.atlas.", key, NULL))),
                       .value = bytes_of(arena_take(arena, g_strdup_printf("%u", value))), .remove = !value));
    assert_int_equal(run_op(op)->code, 0);
    return value;
}

static Name *choose_name(bool directory)
{
    for (;;) {
        Name *name = &tree.names[choose(MAX_NAMES)];
        if (name->path && (name->directory || !directory))
            return name;
    }
}

static void change_tree(void)
{
    size_t index = 1 + choose(MAX_NAMES - 1);
    Name *name = &tree.names[index];
    Name *dir = choose_name(true);
    unsigned action = choose(6);
    if (!name->path)
        add_name(index, dir, choose_name(false));
    else if (action == 0)
        remove_name(name);
    else if (action < 3)
        move_name(name, dir);
    else if (!name->directory)
        resize(name);
    else if (action == 3)
        name->max_bytes = set_key(name, "quota", 200);
    else if (action == 4)
        name->max_files = set_key(name, "quota_files", 8);
    else
        name->precision = set_key(name, "precision", 6);
}

static void change_and_check(void (*check)(void))
{
    tree = (Tree){.names[0] = {.path = "/", .ino = ROOT_INO, .directory = true}};
    for (int step = 0; step < STEPS; step++) {
        change_tree();
        check();
    }
}

static bool check_paths_in(Store *store, void *context, GError **error)
{
    (void)context;
    FOR_EACH_NAME (name, &tree) {
        Attr attr = {0};
        assert_true(inode_resolve(store, bytes_of(plain_path(name)), &attr, &(Attr){0}, error));
        assert_int_equal(attr.ino, name->ino);
        unsigned links = name->directory ? 1 : 0;
        FOR_EACH_NAME (other, &tree)
            links += other->ino == name->ino || (other->directory && parent_of(other) == name);
        assert_int_equal(attr.nlink, links);
        if (!name->directory)
            continue;
        assert_string_equal(arena_take(arena, inode_path(store, name->ino)), plain_path(name));
        const Name *other = choose_name(true);
        assert_int_equal(inode_is_within(store, name->ino, other->ino),
                         name == other || is_below(name, other));
    }
    return true;
}

static void check_paths(void)
{
    assert_true(catalog_read(manager->catalog, check_paths_in, NULL, NULL));
}

static void test_paths_and_counts_of_links(void **state)
{
    (void)state;
    change_and_check(check_paths);
}

static void check_quotas(void)
{
    const Atlas__Quotas *listed =
        call_manager(handle_list_quotas, NEW(PathRequest, path_request, .path = bytes_of("/")),
                     MESSAGE_NEW(arena, quotas));
    size_t expected = 0, found = 0;
    FOR_EACH_NAME (dir, &tree) {
        expected += dir->max_bytes || dir->max_files;
        for (size_t i = 0; i < listed->n_quotas; i++) {
            const Atlas__Quota *quota = listed->quotas[i];
            if (!g_str_equal(bytes_text(quota->path), plain_path(dir)))
                continue;
            found++;
            assert_int_equal(quota->bytes, use_of(&tree, dir).bytes);
            assert_int_equal(quota->files, use_of(&tree, dir).files);
            assert_int_equal(quota->max_bytes, dir->max_bytes);
            assert_int_equal(quota->max_files, dir->max_files);
        }
    }
    assert_int_equal(found, expected);
    assert_int_equal(listed->n_quotas, expected);
}

static void test_quotas_count_what_is_below_them(void **state)
{
    (void)state;
    change_and_check(check_quotas);
}

static const char *precision_in(uint64_t dir)
{
    const Atlas__Xattrs *xattrs = call_manager(
        handle_get_xattrs, NEW(InodeRequest, inode_request, .ino = dir), MESSAGE_NEW(arena, xattrs));
    for (size_t i = 0; i < xattrs->n_inherited; i++)
        if (g_str_equal(bytes_text(xattrs->inherited[i]->name), "user.atlas.precision"))
            return bytes_text(xattrs->inherited[i]->value);
    return "";
}

static void check_policies(void)
{
    const Name *dir = choose_name(true);
    const char *inherited = precision_in(dir->ino);
    const Name *origin = dir;
    while (origin && !origin->precision)
        origin = parent_of(origin);
    assert_string_equal(inherited, origin ? arena_take(arena, g_strdup_printf("%u", origin->precision))
                                          : precision_in(ROOT_INO));
}

static void test_a_policy_comes_from_the_nearest_directory_that_sets_it(void **state)
{
    (void)state;
    change_and_check(check_policies);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MANAGER_TEST(test_paths_and_counts_of_links),
        MANAGER_TEST(test_quotas_count_what_is_below_them),
        MANAGER_TEST(test_a_policy_comes_from_the_nearest_directory_that_sets_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
