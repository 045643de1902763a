/* Manager.Adopt: taking in a tree of users' files where it lies on a site.
 *
 * The catalog remembers what each name was when it was last seen there. A later run compares the tree with
 * that, not with the namespace: so it brings in what has changed outside, and leaves alone what has been
 * renamed, removed or written inside. Where both have happened, the federation's version stays. */
#include "mdm/service/handlers.h"

#include "base/acl.h"
#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/core/tasks.h"
#include "mdm/service/adopt_entries.h"
#include "mdm/sites/members.h"
#include "mdm/sites/sites.h"

enum {
    FORGOTTEN_PER_COMMIT = 1024
};

typedef struct {
    Manager *manager;
    const Atlas__AdoptRequest *request;
    Tasks *tasks;
    Adoption adoption;
    const Atlas__ScanPage *page; /* NULL once the site has listed everything */
    Intake intake;
    uint64_t listed;
    bool more;
} Adopting;

static bool find_earlier(Change *change, Adopting *adopting, GError **error)
{
    Adoption *adoption = &adopting->adoption;
    size_t count = 0;
    const Adoption *all = adoptions_list(change->store, adoption->site, &count, change->arena);
    for (size_t i = 0; i < count; i++) {
        const char *path = all[i].path;
        if (g_str_equal(path, adoption->path))
            *adoption =
                (Adoption){all[i].id,  adoption->site, adoption->path, adoption->owned || all[i].owned,
                           all[i].dir, all[i].run + 1};
        else if (text_path_is_within(path, adoption->path) || text_path_is_within(adoption->path, path))
            return fail(error, EEXIST, "it overlaps %s:%s, which has been adopted", adopting->request->site,
                        *path ? path : ".");
    }
    return true;
}

/* Makes the directories that are missing. The last, if it is new or empty, becomes like `top`. */
static bool open_destination(Change *change, const char *path, const Atlas__Attr *top, Attr *dir,
                             GError **error)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    change_load(change, ROOT_INO, dir, NULL);
    for (char **name = names; *name; name++) {
        uint64_t ino = **name ? entry_find(change->store, dir->ino, bytes_of(*name)) : dir->ino;
        if (ino ? !change_load_directory(change, ino, dir, error) : !name_check(bytes_of(*name), error))
            return fail_prefix(error, "%s", path);
        if (!ino)
            *dir = change_make_directory(change, dir, bytes_of(*name),
                                         &(Attr){.mode = 0755, .uid = dir->uid, .gid = dir->gid});
    }
    if (dir->ino != ROOT_INO && !entries_any_in(change->store, dir->ino)) {
        dir->mode = top->mode;
        dir->uid = top->uid;
        dir->gid = top->gid;
        dir->atime_ns = top->atime_ns;
        dir->mtime_ns = top->mtime_ns;
        change_save(change, dir);
    }
    return true;
}

static bool begin(Change *change, void *context, GError **error)
{
    Adopting *adopting = context;
    Store *store = change->store;
    Adoption *adoption = &adopting->adoption;
    Attr dir = {0};
    Attr earlier = {0};
    adoption->id = adoption->dir = 0;
    if (!find_earlier(change, adopting, error) ||
        !open_destination(change, bytes_text(adopting->request->path), adopting->page->entries[0]->attr, &dir,
                          error))
        return false;
    if (adoption->dir != dir.ino && inode_load_directory(store, adoption->dir, &earlier, NULL)) {
        g_autofree char *path = inode_path(store, earlier.ino);
        return fail(error, EEXIST, "it has been adopted as %s", path);
    }
    if (adoption->dir != dir.ino)
        adopted_delete_all(store, adoption);
    adoption->dir = dir.ino;
    adoption->id = adoption->id ? adoption->id : schema_take_ids(store, 1);
    adoption_save(store, adoption);
    /* Originals that are in use become the federation's too. Those that it has let go of stay their owner's.
     */
    if (adopting->request->tree->owned)
        replicas_take_over(store, adoption->id);
    change->durable = true;
    return true;
}

static void clear_intake(Intake *intake)
{
    g_clear_pointer(&intake->notes, g_ptr_array_unref);
    g_clear_pointer(&intake->failures, g_ptr_array_unref);
}

static void forget_some(Adopting *adopting)
{
    Change *change = adopting->intake.change;
    g_autoptr(GArray) paths =
        adopted_list_unseen(change->store, &adopting->adoption, FORGOTTEN_PER_COMMIT, change->arena);
    for (unsigned i = 0; i < paths->len; i++)
        intake_forget(&adopting->intake, g_array_index(paths, ProtobufCBinaryData, i));
    adopting->more = paths->len == FORGOTTEN_PER_COMMIT;
    change->durable = !adopting->more;
}

static bool take_in(Change *change, void *context, GError **error)
{
    Adopting *adopting = context;
    const Atlas__ScanPage *page = adopting->page;
    Intake *intake = &adopting->intake;
    clear_intake(intake);
    *intake = (Intake){.adoption = &adopting->adoption,
                       .change = change,
                       .notes = g_ptr_array_new_with_free_func(g_free),
                       .failures = g_ptr_array_new_with_free_func(g_free),
                       .next_id = schema_take_ids(change->store, page ? 2 * page->n_entries : 0)};
    for (size_t i = 0; page && i < page->n_entries; i++) {
        const Atlas__ScanEntry *entry = page->entries[i];
        if ((!entry->attr && !*entry->problem) ||
            (entry->path.len && !path_is_clean(bytes_text(entry->path))))
            return fail(error, EIO, "the site's answer is malformed");
        if (!entry->path.len && *entry->problem)
            return fail(error, EIO, "%s", entry->problem);
        intake_take(intake, entry);
    }
    if (!page)
        forget_some(adopting);
    return true;
}

static bool commit(Adopting *adopting, GError **error)
{
    static const char *const names[OUTCOME_COUNT] = {"added", "changed", "removed", "unchanged"};
    Intake *intake = &adopting->intake;
    g_autoptr(Arena) arena = arena_new();
    bool ok = change_perform(adopting->manager, take_in, adopting, arena, error);
    for (size_t i = 0; ok && i < OUTCOME_COUNT; i++)
        tasks_tally(adopting->tasks, names[i], intake->outcomes[i]);
    for (unsigned i = 0; ok && i < intake->notes->len; i++)
        tasks_note(adopting->tasks, "%s", (const char *)intake->notes->pdata[i]);
    for (unsigned i = 0; ok && i < intake->failures->len; i++)
        tasks_complain(adopting->tasks, "%s", (const char *)intake->failures->pdata[i]);
    clear_intake(intake);
    return ok && tasks_report(adopting->tasks, error);
}

/* Nothing is recorded until the site has shown that the directory is there. */
static bool start(Adopting *adopting, GError **error)
{
    Manager *manager = adopting->manager;
    const Adoption *adoption = &adopting->adoption;
    g_autoptr(Arena) arena = arena_new();
    if (!adopting->page->n_entries || !adopting->page->entries[0]->attr ||
        !S_ISDIR(adopting->page->entries[0]->attr->mode))
        return fail(error, EIO, "the directory cannot be read");
    if (!change_perform(manager, begin, adopting, arena, error))
        return false;
    members_note_adoption(manager->members, adoption);
    if (!sites_measure(manager->sites, adoption->site, false, error))
        return false;
    if (adopting->page->n_entries > 1)
        return true;
    Store *store = catalog_begin_read(manager->catalog);
    bool vanished = adopted_any(store, adoption);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    return !vanished ||
           fail(error, ENOENT,
                "it is empty now (is its disk mounted?): if its files are gone for good, remove %s",
                bytes_text(adopting->request->path));
}

/* The federation has no access control lists, so a mode must give nobody more than the list did. An agent
 * that only says that there is a list leaves just the owner's rights. */
static void narrow_mode(Atlas__ScanEntry *entry)
{
    Atlas__Attr *attr = entry->attr;
    if (!attr || S_ISLNK(attr->mode))
        return;
    uint32_t mode = attr->mode;
    if (entry->has_acl && !entry->n_acls)
        attr->mode &= ~(uint32_t)(S_IRWXG | S_IRWXO);
    for (size_t i = 0; i < entry->n_acls; i++)
        attr->mode = acl_narrow_mode(attr->mode, attr->uid, bytes_text(entry->acls[i]->name),
                                     entry->acls[i]->value.data, entry->acls[i]->value.len);
    entry->has_acl |= attr->mode != mode;
}

static bool take_page(const void *message, void *context, GError **error)
{
    Adopting *adopting = context;
    const Atlas__ScanPage *page = adopting->page = message;
    for (size_t i = 0; i < page->n_entries; i++)
        narrow_mode(page->entries[i]);
    if (!adopting->listed && !start(adopting, error))
        return false;
    adopting->listed += page->n_entries;
    for (size_t i = 0; i < page->n_entries; i++)
        if (page->entries[i]->attr && S_ISREG(page->entries[i]->attr->mode))
            tasks_count(adopting->tasks, 1, (int64_t)page->entries[i]->attr->size);
    return commit(adopting, error);
}

static bool adopt(Adopting *adopting, GError **error)
{
    Atlas__ScanRequest scan =
        MESSAGE(scan_request, .path = bytes_of(adopting->adoption.path), .adopting = true);
    leases_flush(adopting->manager->leases, true);
    if (!sites_stream(adopting->manager->sites, adopting->adoption.site, "Scan", &scan, take_page, adopting,
                      error))
        return false;
    adopting->page = NULL;
    for (adopting->more = true; adopting->more;)
        if (!commit(adopting, error))
            return false;
    return true;
}

bool handle_adopt(RpcCall *call, GError **error)
{
    static GMutex one_at_a_time;
    Manager *manager = call->context;
    const Atlas__AdoptRequest *request = call->request;
    const char *path = request->tree ? bytes_text(request->tree->path) : "/";
    const Atlas__SiteStatus *site = sites_find(manager->sites, request->site, call->arena, error);
    if (!site || !sites_check_serving(manager->sites, site->id, error))
        return false;
    if (!request->tree || (*path && (!path_is_clean(path) || path_is_reserved(path))))
        return fail(error, EINVAL, "'%s' is not a directory of users' files below the site's root", path);
    if (site->state == ATLAS__SITE_STATE__DRAINING)
        return fail(error, EBUSY, "site %s is being drained", site->name);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&one_at_a_time);
    g_autoptr(Tasks) tasks = tasks_new(call);
    Adopting adopting = {
        .manager = manager,
        .request = request,
        .tasks = tasks,
        .adoption = {.site = site->id, .path = path, .owned = request->tree->owned, .run = 1}};
    bool adopted = adopt(&adopting, error);
    events_publish_all(manager->events, EVENT_FILES);
    return adopted ? tasks_finish(tasks, "file", "could not be adopted", error)
                   : fail_prefix(error, "%s:%s", site->name, *path ? path : ".");
}
