#include "site/edge/subject.h"

#include "base/error.h"
#include "base/text.h"
#include "geo/records/shapes.h"
#include "geo/view.h"
#include "proto/attr.h"

typedef struct {
    const Ledger *ledger;
    const Atlas__AskRequest *request;
    const GArray *avoid;
    Subject *subject;
    Arena *arena;
    const Atlas__LedgerEntry *dir;
    GHashTable *tables; /* checksum -> its place among the plan's, from 1 */
} Finder;

static const Atlas__LedgerEntry *look_up(const Finder *finder, const Atlas__LedgerEntry *dir,
                                         const char *name)
{
    g_autofree char *path = g_build_filename(bytes_text(dir->path), name, NULL);
    return g_hash_table_lookup(finder->ledger->entries, path);
}

static const Atlas__LedgerEntry *parent_of(const Finder *finder, const char *path)
{
    g_autofree char *parent = g_path_get_dirname(path);
    return g_str_equal(parent, path) ? NULL : g_hash_table_lookup(finder->ledger->entries, parent);
}

static bool permits(const Finder *finder, const Atlas__LedgerEntry *entry, uint32_t needed)
{
    const Atlas__AskRequest *request = finder->request;
    return attr_permits(&(Attr){.mode = entry->mode, .uid = entry->uid, .gid = entry->gid}, needed,
                        request->uid, request->gids, request->n_gids);
}

static bool may_read(const Finder *finder, const Atlas__LedgerEntry *entry)
{
    return permits(finder, entry, S_ISDIR(entry->mode) ? S_IROTH | S_IXOTH : S_IROTH);
}

static void locate(const Finder *finder, const Atlas__LedgerEntry *entry, Atlas__ViewFile *file)
{
    int best = 0;
    for (size_t i = 0; i < entry->n_copies; i++) {
        uint32_t site = entry->copies[i]->site;
        int merit = ids_contain((uint32_t *)finder->avoid->data, finder->avoid->len, site)
                        ? 1
                        : 2 + (site == finder->ledger->self->id);
        file->site = merit > best ? site : file->site;
        file->source->path = merit > best ? entry->copies[i]->path : file->source->path;
        best = MAX(best, merit);
    }
}

static uint32_t place_table(const Finder *finder, const uint64_t *checksum)
{
    Atlas__ViewPlan *plan = finder->subject->plan;
    const ProtobufCBinaryData *table = g_hash_table_lookup(finder->ledger->tables, checksum);
    if (table && !g_hash_table_contains(finder->tables, checksum)) {
        MESSAGE_APPEND(finder->arena, plan, tables, *table);
        g_hash_table_insert(finder->tables, (void *)checksum, GUINT_TO_POINTER(plan->n_tables));
    }
    return GPOINTER_TO_UINT(g_hash_table_lookup(finder->tables, checksum));
}

static void add_file(const Finder *finder, const Atlas__LedgerEntry *entry, bool denied)
{
    Subject *subject = finder->subject;
    const char *path = bytes_text(entry->path);
    Atlas__ViewFile *file = MESSAGE_NEW(finder->arena, view_file);
    file->path = bytes_of(path + finder->dir->path.len + (finder->dir->path.len > 1));
    file->code = denied ? EACCES : entry->code;
    file->problem = denied ? (char *)g_strerror(EACCES) : entry->problem;
    file->table = denied ? 0 : place_table(finder, &entry->table);
    file->source = arena_copy(finder->arena, entry->source, sizeof *entry->source);
    file->source->name = bytes_of(strrchr(path, '/') + 1);
    locate(finder, entry, file);
    size_t count = subject->plan->n_files;
    ARENA_APPEND(finder->arena, subject->files, count, entry);
    MESSAGE_APPEND(finder->arena, subject->plan, files, file);
}

static size_t depth_of(const char *path)
{
    size_t depth = 0;
    for (; *path; path++)
        depth += *path == '/';
    return depth;
}

/* As mdm/catalog/walk.c meets them: level by level, and by name. */
static int compare_entries(const void *one, const void *other)
{
    const char *a = bytes_text((*(Atlas__LedgerEntry *const *)one)->path),
               *b = bytes_text((*(Atlas__LedgerEntry *const *)other)->path);
    if (depth_of(a) != depth_of(b))
        return depth_of(a) < depth_of(b) ? -1 : 1;
    for (; *a && *a == *b; a++)
        b++;
    return (*a == '/' ? 0 : (uint8_t)*a) - (*b == '/' ? 0 : (uint8_t)*b);
}

static void add_tree(const Finder *finder)
{
    const char *top = bytes_text(finder->dir->path);
    g_autoptr(GPtrArray) below = g_ptr_array_new();
    GHashTableIter each;
    g_hash_table_iter_init(&each, finder->ledger->entries);
    for (void *path = NULL, *found = NULL; g_hash_table_iter_next(&each, &path, &found);) {
        const Atlas__LedgerEntry *entry = found;
        if (S_ISREG(entry->mode) && entry->source->size && text_path_is_within((char *)path + 1, top + 1))
            g_ptr_array_add(below, found);
    }
    g_ptr_array_sort(below, compare_entries);
    for (guint i = 0; i < below->len; i++) {
        bool ignored = false, denied = !may_read(finder, finder->dir);
        const Atlas__LedgerEntry *file = below->pdata[i], *entry = file;
        do {
            ignored |= entry->ignored != 0;
            denied |= !may_read(finder, entry);
            entry = parent_of(finder, bytes_text(entry->path));
        } while (entry && entry != finder->dir);
        if (!ignored)
            add_file(finder, file, denied);
    }
}

static bool add_shape(const Finder *finder, const char *name, GError **error)
{
    static const char *const ENDINGS[] = SHAPES_ENDINGS;
    Subject *subject = finder->subject;
    for (const Atlas__LedgerEntry *dir = finder->dir; dir; dir = parent_of(finder, bytes_text(dir->path))) {
        const Atlas__LedgerEntry *shapes = look_up(finder, dir, SHAPES_DIRECTORY);
        for (size_t i = 0; shapes && !strchr(name, '/') && i < G_N_ELEMENTS(ENDINGS); i++) {
            g_autofree char *whole = g_strconcat(name, ENDINGS[i], NULL);
            const Atlas__LedgerEntry *file = look_up(finder, shapes, whole);
            size_t count = subject->plan->n_shapes;
            if (!file || !S_ISREG(file->mode))
                continue;
            MESSAGE_APPEND(finder->arena, subject->plan, shapes, count);
            ARENA_APPEND(finder->arena, subject->shapes, count, file);
            return (may_read(finder, shapes) && may_read(finder, file)) ||
                   fail(error, EACCES, "within=%s: %s", name, g_strerror(EACCES));
        }
    }
    return fail(error, EINVAL, "within=%s: " SHAPES_MISSING, name);
}

/* Returns where the terms start in `name`, and sets `*file` if they are of one. */
static const char *find_terms(const Finder *finder, const char *name, const Atlas__LedgerEntry **file)
{
    for (const char *plus = strrchr(name, '+'); *name != '+' && plus;
         plus = memrchr(name, '+', (size_t)(plus - name))) {
        *file = look_up(finder, finder->dir, arena_copy(finder->arena, name, (size_t)(plus - name)));
        if (*file && S_ISREG((*file)->mode))
            return plus;
    }
    return *name == '+' ? name : NULL;
}

static bool find_directory(Finder *finder, const char *path, GError **error)
{
    finder->dir = parent_of(finder, path);
    for (const Atlas__LedgerEntry *dir = finder->dir; dir; dir = parent_of(finder, bytes_text(dir->path)))
        if (!permits(finder, dir, S_IXOTH))
            return fail_code(error, EACCES);
    if (!finder->dir || !finder->dir->scope)
        return fail(error, ENOENT, "the site knows of no such directory with a layout");
    return !g_hash_table_contains(finder->ledger->entries, path) ||
           fail(error, EINVAL, "it is a file or a directory, not a view");
}

bool subject_find(const Ledger *ledger, const Atlas__AskRequest *request, const GArray *avoid,
                  Subject *subject, Arena *arena, GError **error)
{
    g_autoptr(GHashTable) tables = g_hash_table_new(g_int64_hash, g_int64_equal);
    Finder finder = {ledger, request, avoid, subject, arena, .tables = tables};
    const char *path = arena_take(arena, g_canonicalize_filename(bytes_text(request->path), "/"));
    if (!find_directory(&finder, path, error) || !finder.dir)
        return false;
    const Atlas__LedgerEntry *file = NULL;
    const char *terms = find_terms(&finder, strrchr(path, '/') + 1, &file);
    if (!terms)
        return fail(error, ENOENT, "there is no such view: nothing before a '+' names a file");
    g_autoptr(View) view = view_parse(terms, error);
    if (!view || (!file && !view_has_extension(view)))
        return view && fail(error, EINVAL, "a view of a directory needs an extension, such as .csv");
    *subject = (Subject){finder.dir->scope, .plan = MESSAGE_NEW(arena, view_plan)};
    subject->plan->terms = bytes_of(terms);
    for (size_t i = 0; view_shape_name(view, i); i++)
        if (!add_shape(&finder, view_shape_name(view, i), error))
            return false;
    if (!file)
        add_tree(&finder);
    else if (file->source->size)
        add_file(&finder, file, !may_read(&finder, file));
    return true;
}
