#include "mdm/views/views.h"

#include "base/error.h"
#include "geo/records/shapes.h"
#include "mdm/catalog/policies.h"
#include "mdm/namespace/versions.h"
#include "mdm/views/planner.h"
#include "placement/packs.h"

enum {
    MAX_PLAN_MESSAGE_BYTES = 1 << 20
};

static bool find_shape_in(Store *store, Planner *planner, uint64_t dir, const char *name, Attr *attr,
                          bool *denied)
{
    static const char *const endings[] = SHAPES_ENDINGS;
    Attr shapes = {0};
    if (!inode_load_directory(store, entry_find(store, dir, bytes_of(SHAPES_DIRECTORY)), &shapes, NULL))
        return false;
    g_array_append_val(planner->read.dirs, shapes.ino);
    for (size_t i = 0; i < G_N_ELEMENTS(endings); i++) {
        g_autofree char *whole = g_strconcat(name, endings[i], NULL);
        if (inode_load(store, entry_find(store, shapes.ino, bytes_of(whole)), attr, NULL) &&
            S_ISREG(attr->mode)) {
            *denied = !planner_may_read(&shapes, planner) || !planner_may_read(attr, planner);
            return true;
        }
    }
    return false;
}

/* In the view's directory, or the nearest above it that has the file. */
static bool add_shape(Store *store, Planner *planner, Attr dir, const char *name, GError **error)
{
    Attr attr = {0};
    bool denied = false;
    while (!find_shape_in(store, planner, dir.ino, name, &attr, &denied)) {
        if (dir.ino == ROOT_INO || !inode_load(store, dir.parent, &dir, NULL))
            return fail(error, EINVAL, "within=%s: " SHAPES_MISSING, name);
        g_array_append_val(planner->read.dirs, dir.ino);
    }
    if (denied)
        return fail(error, EACCES, "within=%s: %s", name, g_strerror(EACCES));
    planner_account_for(planner, &attr, name, false);
    MESSAGE_APPEND(planner->arena, planner->plan, shapes, attr.ino);
    return true;
}

/* Returns where the terms start in `name`, and sets `*subject` to what they apply to. */
static const char *find_terms(Store *store, const Attr *dir, const char *name, Attr *subject, Arena *arena)
{
    *subject = *dir;
    if (*name == '+')
        return name;
    /* The longest match, so that a view of "a+b.csv" is not taken for one of "a". */
    for (const char *plus = strrchr(name, '+'); plus; plus = memrchr(name, '+', (size_t)(plus - name))) {
        uint64_t ino = entry_find(store, dir->ino, bytes_copy(arena, name, (size_t)(plus - name)));
        if (ino && inode_load(store, ino, subject, NULL) && S_ISREG(subject->mode))
            return plus;
    }
    return NULL;
}

/* Only this one term makes a view of a name where files are packed, so that any other can be created. */
static bool find_version(Store *store, Planner *planner, const char *terms, const Attr *file, GError **error)
{
    static const char term[] = "+version=";
    if (!terms || g_ascii_strncasecmp(terms, term, sizeof(term) - 1) != 0)
        return fail(error, ENOENT, "there is no such file, and the only view here is FILE+version=N");
    const char *value = terms + sizeof(term) - 1;
    g_autofree char *digits = g_strndup(value, strcspn(value, "."));
    guint64 number = 0;
    if (!g_ascii_string_to_unsigned(digits, 10, 1, G_MAXUINT32, &number, NULL) || strpbrk(value, "+&"))
        return fail(error, EINVAL, "%s: a version is a whole number from 1, and takes no other term", terms);
    if (!versions_find(store, file, (uint32_t)number, &planner->copied, error))
        return false;
    if (planner->copied.size >= PACK_FILE_LIMIT_BYTES)
        return fail(error, EFBIG, "a file of %d MiB or more is read by its own name",
                    (int)(PACK_FILE_LIMIT_BYTES / MIB));
    return (planner_may_read(file, planner) && planner_may_read(&planner->copied, planner)) ||
           fail_code(error, EACCES);
}

static bool parse_terms(Planner *planner, const Policy *policy, const char *terms, bool of_directory,
                        GError **error)
{
    if (policy_has_rasters(policy) ? !(planner->raster = raster_request_parse(terms, error))
                                   : !(planner->view = view_parse(terms, error)))
        return false;
    return !of_directory ||
           (planner->raster ? planner->raster->has_extension : view_has_extension(planner->view)) ||
           fail(error, EINVAL, "a view of a directory needs an extension, such as %s",
                planner->raster ? ".tif" : ".csv");
}

/* Returns where the terms start in `name`, or its end for a description. */
static const char *find_subject(Store *store, Planner *planner, const Attr *dir, const char *name,
                                Attr *subject, GError **error)
{
    *subject = *dir;
    if (planner->request->describe) {
        g_array_append_vals(planner->read.dirs, &dir->ino, 1);
        if (planner->request->find.len &&
            !(planner->view = view_parse(bytes_text(planner->request->find), error)))
            return NULL;
        return !*name || inode_load(store, entry_find(store, dir->ino, bytes_of(name)), subject, error)
                   ? strchr(name, '\0')
                   : NULL;
    }
    Policy policy = policies_load(store, dir->ino, planner->arena);
    const char *terms = find_terms(store, dir, name, subject, planner->arena);
    if (policy_organizes(&policy) || policy_packs(&policy))
        g_array_append_vals(planner->read.dirs, &dir->ino, 1);
    if (policy_packs(&policy))
        return find_version(store, planner, terms == name ? NULL : terms, subject, error) ? terms : NULL;
    if (!policy_organizes(&policy) || !terms) {
        error_set(error, ENOENT, "there is no such file, and no view: %s",
                  policy_organizes(&policy) ? "nothing before a '+' names a file"
                                            : "the directory has no layout");
        return NULL;
    }
    return parse_terms(planner, &policy, terms, terms == name, error) ? terms : NULL;
}

static const char *shape_name(const Planner *planner, size_t index)
{
    if (planner->raster)
        return index ? NULL : planner->raster->shape_name;
    return planner->view && !planner->request->describe ? view_shape_name(planner->view, index) : NULL;
}

/* Besides its files, a plan rests on the directories that it has listed, and on the policies of those above.
 */
static void add_grounds(Store *store, Planner *planner, Attr dir, const Attr *subject)
{
    Attr attr = {0};
    for (unsigned i = 0; i < planner->read.dirs->len; i++)
        if (inode_load(store, g_array_index(planner->read.dirs, uint64_t, i), &attr, NULL))
            g_array_append_val(planner->grounds, attr);
    while (dir.ino != ROOT_INO && inode_load(store, dir.parent, &dir, NULL))
        g_array_append_val(planner->grounds, dir);
    for (unsigned i = 0; i < planner->grounds->len; i++)
        MESSAGE_APPEND(planner->arena, planner->plan, grounds,
                       attr_to_wire(&g_array_index(planner->grounds, Attr, i), planner->arena));
    planner->plan->raster = true;
    /* The client takes these away again, unless the file turns out to be a canvas. */
    planner->attr.mode |= S_ISREG(subject->mode) ? subject->mode & (S_IWUSR | S_IWGRP | S_IWOTH) : 0;
}

static void forget_terms(Planner *planner)
{
    g_clear_pointer(&planner->view, view_free);
    g_clear_pointer(&planner->raster, raster_request_free);
}

static bool make_plan(Store *store, void *context, GError **error)
{
    Planner *planner = context;
    Arena *arena = planner->arena;
    const char *name = bytes_text(planner->request->name);
    Attr dir = {0};
    Attr subject = {0};
    forget_terms(planner);
    g_array_set_size(planner->grounds, 0);
    g_hash_table_remove_all(planner->tables);
    planner->hints = NULL;
    planner->copied = (Attr){0};
    planner->packed_hints = bytes_of("");
    if (!inode_load_directory(store, planner->request->dir, &dir, error))
        return false;
    const char *terms = find_subject(store, planner, &dir, name, &subject, error);
    if (!terms)
        return false;
    planner->plan = MESSAGE_NEW(arena, view_plan);
    planner->plan->terms = bytes_of(terms);
    const char *subject_name = arena_copy(arena, name, (size_t)(terms - name));
    planner->attr = (Attr){.ino = planner_mix(dir.ino, planner->raster ? subject_name : name),
                           .mode = S_IFREG | 0444,
                           .uid = subject.uid,
                           .gid = subject.gid,
                           .nlink = 1};
    planner->plan->version = planner->attr.ino;
    if (planner->copied.ino) {
        planner->plan->copy_of = planner->copied.ino;
        planner_account_for(planner, &planner->copied, name, false);
        return true;
    }
    for (size_t i = 0; shape_name(planner, i); i++)
        if (!add_shape(store, planner, dir, shape_name(planner, i), error))
            return false;
    Walk walk = {.visit = planner_add_file,
                 .may_read = planner_may_read,
                 .context = planner,
                 .dirs = planner->read.dirs,
                 .arena = arena};
    if (!walk_from(store, &walk, &subject, dir.ino, subject_name, error))
        return false;
    if (planner->raster)
        add_grounds(store, planner, dir, &subject);
    return true;
}

/* Takes the first elements of a list in the plan for a message, as far as that has room. */
#define TAKE_SOME(rest, message, field, size_of)                                                           \
    for ((message)->field = (rest)->field, (message)->n_##field = 0;                                       \
         (rest)->n_##field && bytes < MAX_PLAN_MESSAGE_BYTES; (rest)->n_##field--, (message)->n_##field++) \
    bytes += size_of(*(rest)->field++)

static size_t size_of_table(ProtobufCBinaryData table)
{
    return table.len;
}

static size_t size_of_message(const void *message)
{
    return protobuf_c_message_get_packed_size(message);
}

static bool send_plan(RpcCall *call, const Atlas__ViewPlan *plan, GError **error)
{
    Atlas__ViewPlan rest = *plan;
    Atlas__ViewPlan message = rest;
    call->compress = plan->raster;
    do {
        size_t bytes = 0;
        TAKE_SOME(&rest, &message, tables, size_of_table);
        TAKE_SOME(&rest, &message, files, size_of_message);
        TAKE_SOME(&rest, &message, units, size_of_message);
        if (!rpc_send(call, &message, error))
            return false;
        atlas__view_plan__init(&message);
    } while (rest.n_tables || rest.n_files || rest.n_units);
    return true;
}

Atlas__ViewPlan *views_plan(RpcCall *call, Store *store, GError **error)
{
    g_autoptr(GHashTable) tables =
        g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);
    g_autoptr(GArray) grounds = g_array_new(FALSE, FALSE, sizeof(Attr));
    Planner planner = {.read.call = call,
                       .grounds = grounds,
                       .request = call->request,
                       .arena = call->arena,
                       .tables = tables};
    planner.read.dirs = store ? numbers_new() : NULL;
    bool ok = store ? make_plan(store, &planner, error)
                    : reads_run(&planner.read, planner.request->session, make_plan, error);
    g_array_unref(planner.read.dirs);
    forget_terms(&planner);
    if (!ok)
        return NULL;
    Attr attr = planner.attr;
    /* Above every real inode number. */
    attr.ino = attr.ino >> 2 | (uint64_t)1 << 62;
    attr.atime_ns = attr.ctime_ns = attr.mtime_ns;
    planner.plan->attr = attr_to_wire(&attr, call->arena);
    return planner.plan;
}

bool handle_plan_view(RpcCall *call, GError **error)
{
    const Atlas__ViewPlan *plan = views_plan(call, NULL, error);
    return plan && send_plan(call, plan, error);
}
