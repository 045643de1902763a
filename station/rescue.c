#include "station/rescue.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "client/file/files.h"
#include "client/namespace/names.h"
#include "client/namespace/xattrs.h"
#include "client/objects/extents.h"
#include "client/session/batcher.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/xattrs.h"
#include "station/database.h"
#include "station/outbox.h"
#include "station/terms.h"

/* A directory on the way to the copy. */
typedef struct {
    const char *name;
    uint32_t mode, uid, gid;
} Step;

typedef struct {
    Attr attr;
    const Atlas__Attr *wire;
    Atlas__SetXattrs xattrs;
    const char *name;
    GArray *steps; /* from the root down */
    bool wholly;   /* as its home */
} Rescue;

static void clear_rescue(Rescue *rescue)
{
    g_clear_pointer(&rescue->steps, g_array_unref);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Rescue, clear_rescue)

static void describe(Store *store, const Home *home, uint64_t ino, Rescue *rescue, Arena *arena)
{
    ProtobufCBinaryData name = bytes_of("");
    inode_load(store, ino, &rescue->attr, NULL);
    rescue->wire = inode_to_wire(store, &rescue->attr, arena);
    rescue->xattrs.xattrs = xattrs_load(store, ino, &rescue->xattrs.n_xattrs, arena);
    rescue->wholly = home->wholly;
    rescue->steps = g_array_new(FALSE, FALSE, sizeof(Step));
    Attr dir = {.parent = entry_of(store, ino, &name, arena)};
    rescue->name = bytes_text(name);
    while (dir.parent != home->dir && inode_load(store, dir.parent, &dir, NULL) &&
           entry_of(store, dir.ino, &name, arena))
        g_array_prepend_vals(rescue->steps, &(Step){bytes_text(name), dir.mode, dir.uid, dir.gid}, 1);
    /* These are private, as the directories that the files come from may have been. */
    inode_load(store, ROOT_INO, &dir, NULL);
    g_auto(GStrv) names = g_strsplit(home->path + 1, "/", -1);
    for (unsigned i = 0; names[i]; i++)
        g_array_insert_vals(rescue->steps, i,
                            &(Step){arena_text(arena, names[i]), S_IFDIR | 0700, dir.uid, dir.gid}, 1);
}

static uint64_t make_directories(Client *client, const GArray *steps, GError **error)
{
    Answer answer = {.attr.ino = ROOT_INO};
    for (const Step *step = (const Step *)steps->data; step < (const Step *)steps->data + steps->len;
         step++) {
        NewInode inode = {answer.attr.ino, step->name, step->mode, step->uid, .gid = step->gid};
        if (!names_look_up(client, inode.dir, inode.name, &answer, error) ||
            (!answer.attr.ino && !names_make(client, &inode, &answer, error)))
            return 0;
    }
    return answer.attr.ino;
}

static bool copy_bytes(Station *station, const Rescue *rescue, File *file, GError **error)
{
    uint64_t size = rescue->attr.size;
    g_autoptr(Extents) extents =
        extents_new(station->session->site_table, &rescue->attr, rescue->wire, error);
    if (!extents || !extents_open(extents, false, true, error))
        return false;
    g_autofree char *buffer = g_malloc(MIB);
    for (uint64_t offset = 0; offset < size;) {
        ssize_t count = extents_read(extents, buffer, MIN(MIB, size - offset), offset, size, error);
        if (count <= 0)
            return count == 0 && fail(error, EIO, "its object ends early");
        bool hole = !*buffer && memcmp(buffer, buffer + 1, (size_t)count - 1) == 0;
        if (!hole && !file_write(file, buffer, (size_t)count, &(uint64_t){offset}, false, error))
            return false;
        offset += (uint64_t)count;
    }
    return file_truncate(file, size, error);
}

/* It gets its name when it is whole, in place of any copy that was made before a crash. */
static bool copy_file(Station *station, const Rescue *rescue, NewInode inode, Answer *answer, GError **error)
{
    inode.name = "";
    inode.site = station->manager.own_site;
    g_autoptr(File) file = file_create(station->client, &inode, rescue->attr.size, answer, error);
    return file && (!rescue->attr.size || copy_bytes(station, rescue, file, error)) &&
           file_sync(file, error) &&
           names_link(station->client, answer->attr.ino, inode.dir, rescue->name, true, answer, error);
}

static bool copy(Station *station, Rescue *rescue, GError **error)
{
    Client *client = station->client;
    const Attr *attr = &rescue->attr;
    NewInode inode = {make_directories(client, rescue->steps, error),
                      rescue->name,
                      attr->mode,
                      attr->uid,
                      attr->gid,
                      attr->rdev,
                      .target = bytes_text(rescue->wire->target)};
    Answer answer = {0};
    if (!inode.dir ||
        (S_ISREG(attr->mode) ? !copy_file(station, rescue, inode, &answer, error)
                             : !names_look_up(client, inode.dir, inode.name, &answer, error) ||
                                   (!answer.attr.ino && !names_make(client, &inode, &answer, error))))
        return false;
    Atlas__SetAttr times =
        MESSAGE(set_attr, .ino = answer.attr.ino, .atime_ns = attr->atime_ns, .mtime_ns = attr->mtime_ns,
                .fields = ATLAS__SET_ATTR__FIELD__ATIME | ATLAS__SET_ATTR__FIELD__MTIME);
    rescue->xattrs.ino = answer.attr.ino;
    return (!rescue->xattrs.n_xattrs || xattrs_set(client, &rescue->xattrs, error)) &&
           names_set_attr(client, &times, &answer, error) && fault_pass("rescue.copied", error);
}

/* Whether the file's object is the station's alone. After a restore, any other file may have been given it.
 */
static bool is_unknown(Station *station, const Rescue *rescue, Arena *arena)
{
    g_autoptr(GError) cause = NULL;
    Atlas__InodeRequest request = MESSAGE(inode_request, .ino = rescue->attr.ino);
    return !rescue->wholly && rescue->attr.location.site &&
           !session_call(station->session, "GetAttr", &request, arena, &cause) && error_is(cause, ENOENT);
}

/* For a home that has no file left to copy. */
static bool conclude(Station *station, Home *home, bool *more, GError **error)
{
    g_autoptr(GArray) written = rows_list_written(station->store, home->dir);
    if (written->len)
        return fail(error, EBUSY, "a file that is open for writing here is copied to %s once it is closed",
                    home->path);
    if (home->state == HOME_RESCUED) {
        *more = station->displaced || station->facts.acked_seq >= home->seq;
        return !*more || terms_drop_home(station, home->dir, error);
    }
    g_autoptr(GArray) rescued = rows_list_rescued(station->store, home->dir);
    if (rescued->len)
        batcher_report(station->session->batcher, "%u %s that the station of site %s had not sent %s in %s",
                       rescued->len, rescued->len == 1 ? "file" : "files", station->name,
                       rescued->len == 1 ? "is" : "are", home->path);
    home->state = HOME_RESCUED;
    home->seq = station->facts.last_seq + 1;
    rows_save_home(station->store, home);
    *more = true;
    Atlas__HomeChanges changes =
        MESSAGE(home_changes, .rescued = (uint64_t *)rescued->data, .n_rescued = rescued->len);
    return outbox_seal(station, &changes, error);
}

/* Leaves `rescue->steps` NULL if there is no file to copy now. */
static bool find_work(Station *station, Rescue *rescue, bool *more, Arena *arena, GError **error)
{
    LOCK(station);
    FOR_EACH_HOME (station) {
        uint64_t ino = home->state == HOME_OUSTED ? rows_next_rescue(station->store, home->dir) : 0;
        if (ino) {
            describe(station->store, home, ino, rescue, arena);
            return database_check(station, error);
        }
    }
    FOR_EACH_HOME (station)
        if (home->state > HOME_HELD)
            return conclude(station, home, more, error);
    return true;
}

bool rescue_step(Station *station, bool *more, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_auto(Rescue) rescue = {.xattrs = ATLAS__SET_XATTRS__INIT};
    *more = false;
    if (!find_work(station, &rescue, more, arena, error) || !rescue.steps)
        return !*error;
    if (!copy(station, &rescue, error))
        return fail_prefix(error, "copy %s to /lost+found", rescue.name);
    bool unknown = is_unknown(station, &rescue, arena);
    LOCK(station);
    rows_finish_rescue(station->store, rescue.attr.ino);
    if (unknown)
        rows_doom(station->store, replica_at(&rescue.attr.location));
    *more = true;
    return database_commit(station, error);
}
