#include "mdm/service/adopt_entries.h"

#include "mdm/catalog/replicas.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/originals.h"
#include "placement/policy.h"

static void remember(const Intake *intake, const Atlas__ScanEntry *entry, uint64_t ino, uint64_t object)
{
    const Atlas__Attr *found = entry->attr;
    AdoptedName name = {ino,        found->ino,  found->mode,     found->uid,
                        found->gid, found->size, found->mtime_ns, object};
    adopted_save(intake->change->store, intake->adoption, entry->path, &name);
}

static ProtobufCBinaryData site_path(const Intake *intake, ProtobufCBinaryData path)
{
    const char *top = intake->adoption->path;
    return bytes_of(arena_take(intake->change->arena,
                               g_strconcat(top, *top && path.len ? "/" : "", bytes_text(path), NULL)));
}

static void say(const Intake *intake, GPtrArray *messages, ProtobufCBinaryData path, const char *text)
{
    g_ptr_array_add(messages, g_strconcat(bytes_text(site_path(intake, path)), ": ", text, NULL));
}

/* Sets the intake's parent, and returns the last name of `path`. */
static ProtobufCBinaryData find_parent(Intake *intake, ProtobufCBinaryData path)
{
    const char *text = bytes_text(path);
    const char *slash = strrchr(text, '/');
    size_t length = slash ? (size_t)(slash - text) : 0;
    if (!intake->parent_path || strlen(intake->parent_path) != length ||
        strncmp(intake->parent_path, text, length) != 0) {
        AdoptedName seen = {0};
        intake->parent_path = arena_copy(intake->change->arena, text, length);
        adopted_load(intake->change->store, intake->adoption, bytes_of(intake->parent_path), &seen);
        intake->site_parent = (Attr){.mode = seen.mode, .gid = seen.gid};
        if (!change_load_directory(intake->change, seen.ino, &intake->parent, NULL))
            intake->parent.ino = 0;
        else
            change_touch(intake->change, &intake->parent);
    }
    return bytes_of(slash ? slash + 1 : text);
}

/* A name may go into a directory that was there already, and that lets in people whom the site's keeps out.
 * Its own mode must then keep them out. The parent must have been found. */
static uint32_t mode_in_parent(const Intake *intake, const Atlas__ScanEntry *entry)
{
    const Attr *there = &intake->site_parent, *here = &intake->parent;
    uint32_t mode = entry->attr->mode;
    bool group_was_in = there->mode & S_IXGRP, others_were_in = there->mode & S_IXOTH;
    bool same_group = here->gid == there->gid;
    bool others_gain = !others_were_in && (here->mode & S_IXOTH || (!same_group && here->mode & S_IXGRP));
    bool group_gains = !group_was_in && (here->mode & S_IXGRP || (!same_group && here->mode & S_IXOTH));
    if (S_ISLNK(mode) || (!others_gain && !group_gains))
        return mode;
    bool keeps_group = group_was_in && entry->attr->gid == there->gid;
    say(intake, intake->notes, bytes_of(intake->parent_path),
        "its directory in the federation is open to more users, so what is in it has narrower modes there");
    return mode & ~(uint32_t)(S_IRWXO | (keeps_group ? 0 : S_IRWXG));
}

/* The directory keeps the times that it has on the site, and the file the change time. */
static void set_name(Intake *intake, ProtobufCBinaryData name, Attr *attr, bool present)
{
    Attr dir = intake->parent;
    int64_t ctime_ns = attr->ctime_ns;
    (present ? change_link : change_unlink)(intake->change, &dir, name, attr);
    attr->ctime_ns = ctime_ns;
    if (dir.nlink != intake->parent.nlink) {
        intake->parent.nlink = dir.nlink;
        inode_save(intake->change->store, &intake->parent);
    }
}

static ReplicaInfo original_of(const Intake *intake, const Atlas__ScanEntry *entry)
{
    return (ReplicaInfo){.site = intake->adoption->site,
                         .path = site_path(intake, entry->path),
                         .borrowed = !intake->adoption->owned,
                         .mtime_ns = entry->attr->mtime_ns};
}

static uint64_t original_at(const Intake *intake, ProtobufCBinaryData path)
{
    return replicas_object_at(intake->change->store, intake->adoption->site, site_path(intake, path));
}

static uint32_t add_xattrs(const Intake *intake, const Atlas__ScanEntry *entry, uint64_t ino)
{
    uint32_t count = 0;
    for (size_t i = 0; i < entry->n_xattrs; i++)
        if (!g_str_has_prefix(bytes_text(entry->xattrs[i]->name), POLICY_PREFIX))
            count += xattr_add(intake->change->store, ino, entry->xattrs[i]);
    return count;
}

/* Returns false if the federation's version stays. */
static bool refresh_contents(Intake *intake, const Atlas__ScanEntry *entry, const AdoptedName *seen,
                             Attr *attr)
{
    Store *store = intake->change->store;
    const Atlas__Attr *found = entry->attr;
    ObjectInfo object = {0};
    objects_load(store, attr->location.object, &object, intake->change->arena);
    const ReplicaInfo *own = objects_replica_on(&object, intake->adoption->site);
    bool in_place = own && own->adopted && !object.bounded;
    /* Through another of its names, or in an owned tree through a mount. */
    if (in_place && (object.being_written ||
                     (found->size == attr->size && (own->mtime_ns ? own->mtime_ns == found->mtime_ns
                                                                  : found->mtime_ns <= object.changed_ns))))
        return true;
    if (!in_place && (object.id != seen->object || object.generation > 1)) {
        say(intake, intake->notes, entry->path,
            "it has changed both there and in the federation, whose version stays");
        return false;
    }
    attr->size = found->size;
    attr->blocks = found->blocks;
    attr->mtime_ns = found->mtime_ns;
    ReplicaInfo original = original_of(intake, entry);
    originals_replace(store, attr, intake->next_id++, &original);
    return true;
}

static bool refresh(Intake *intake, const Atlas__ScanEntry *entry, const AdoptedName *seen, Attr *attr)
{
    const Atlas__Attr *found = entry->attr;
    bool written =
        found->ino != seen->source || found->size != seen->size || found->mtime_ns != seen->mtime_ns;
    bool taken = !written || !S_ISREG(attr->mode) || refresh_contents(intake, entry, seen, attr);
    if (written && !S_ISREG(attr->mode))
        attr->mtime_ns = found->mtime_ns;
    if (found->mode != seen->mode)
        attr->mode = entry->path.len ? mode_in_parent(intake, entry) : found->mode;
    attr->uid = found->uid != seen->uid ? found->uid : attr->uid;
    attr->gid = found->gid != seen->gid ? found->gid : attr->gid;
    attr->ctime_ns = MAX(attr->ctime_ns, found->ctime_ns);
    change_save(intake->change, attr);
    if (S_ISDIR(attr->mode) && attr->ino == intake->parent.ino)
        intake->parent_path = NULL;
    remember(intake, entry, attr->ino, written && taken ? attr->location.object : seen->object);
    return taken;
}

/* Another name of a file that has been adopted and has not been written inside. */
static bool add_link(Intake *intake, const Atlas__ScanEntry *entry, ProtobufCBinaryData name)
{
    const Atlas__Attr *found = entry->attr;
    if (S_ISDIR(found->mode) || found->nlink < 2)
        return false;
    Store *store = intake->change->store;
    ProtobufCBinaryData path = {0};
    AdoptedName sibling;
    Attr attr = {0};
    if (!adopted_find_link(store, intake->adoption, found->ino, 0, &path, intake->change->arena) ||
        !adopted_load(store, intake->adoption, path, &sibling) || (sibling.mode ^ found->mode) & S_IFMT ||
        !change_load(intake->change, sibling.ino, &attr, NULL) || !attr.nlink || attr.nlink >= MAX_LINKS ||
        attr.location.object != sibling.object || (attr.location.generation > 1 && !intake->adoption->owned))
        return false;
    set_name(intake, name, &attr, true);
    refresh(intake, entry, &sibling, &attr);
    return true;
}

static void add_inode(Intake *intake, const Atlas__ScanEntry *entry, ProtobufCBinaryData name)
{
    Attr attr = attr_from_wire(entry->attr);
    attr.ino = intake->next_id++;
    attr.mode = mode_in_parent(intake, entry);
    attr.nlink = 0;
    attr.location = (Location){0};
    attr.xattrs = add_xattrs(intake, entry, attr.ino);
    attr.size = S_ISDIR(attr.mode) ? DIRECTORY_BYTES : attr.size;
    attr.blocks = S_ISREG(attr.mode) ? attr.blocks : 0;
    Attr row = attr;
    attr_link(&row, &(Attr){.ino = intake->parent.ino}, attr.ctime_ns);
    inode_insert(intake->change->store, &row, entry->attr->target);
    ReplicaInfo original = original_of(intake, entry);
    if (S_ISREG(attr.mode))
        originals_attach(intake->change->store, &attr, intake->next_id++, &original);
    set_name(intake, name, &attr, true);
    remember(intake, entry, attr.ino, attr.location.object);
}

static void add(Intake *intake, const Atlas__ScanEntry *entry)
{
    Store *store = intake->change->store;
    ProtobufCBinaryData name = find_parent(intake, entry->path);
    if (!intake->parent.ino) {
        say(intake, intake->notes, bytes_of(intake->parent_path),
            "it is not in the federation, so what is new in it is left out");
        return;
    }
    Attr present = {0};
    uint64_t taken = entry_find(store, intake->parent.ino, name);
    if (taken && S_ISDIR(entry->attr->mode) && inode_load_directory(store, taken, &present, NULL)) {
        remember(intake, entry, taken, 0);
        intake->outcomes[OUTCOME_UNCHANGED]++;
    } else if (taken || !name_check(name, NULL)) {
        say(intake, intake->failures, entry->path, "another file has its name in the federation");
    } else if (intake->adoption->owned && original_at(intake, entry->path)) {
        say(intake, intake->notes, entry->path, "it is in the federation already, under another name");
    } else {
        if (!add_link(intake, entry, name))
            add_inode(intake, entry, name);
        intake->outcomes[OUTCOME_ADDED]++;
    }
}

/* A file goes with its original only if that was its one copy. Returns whether its name is to go. */
static bool release_original(Intake *intake, ProtobufCBinaryData path, const AdoptedName *seen, Attr *attr)
{
    Store *store = intake->change->store;
    bool is_original = attr->location.object && original_at(intake, path) == attr->location.object;
    ProtobufCBinaryData other = {0};
    if (adopted_find_link(store, intake->adoption, seen->source, seen->ino, &other, intake->change->arena)) {
        if (is_original)
            replicas_rename(store, intake->adoption->site, site_path(intake, path), site_path(intake, other));
        return true;
    }
    /* Whatever lies at the path now is not the catalog's to remove. */
    replicas_disown_at(store, intake->adoption->site, site_path(intake, path));
    return is_original && !objects_locate(store, attr->ino).site;
}

void intake_forget(Intake *intake, ProtobufCBinaryData path)
{
    Change *change = intake->change;
    AdoptedName seen;
    Attr attr = {0};
    if (!adopted_load(intake->change->store, intake->adoption, path, &seen))
        return;
    adopted_delete(change->store, intake->adoption, path);
    if (!change_load(change, seen.ino, &attr, NULL))
        return;
    uint32_t links = attr.nlink;
    bool goes = S_ISREG(attr.mode) ? release_original(intake, path, &seen, &attr)
                                   : !entries_any_in(change->store, attr.ino);
    ProtobufCBinaryData name = find_parent(intake, path);
    if (goes && intake->parent.ino && entry_find(change->store, intake->parent.ino, name) == attr.ino)
        set_name(intake, name, &attr, false);
    /* Names that it was given in the federation would lead to nothing. */
    if (goes && S_ISREG(attr.mode) && attr.nlink && !objects_locate(change->store, attr.ino).site) {
        change_unlink_all(change, &attr);
        intake->parent_path = NULL;
    }
    change_save(change, &attr);
    intake->outcomes[OUTCOME_REMOVED] += attr.nlink < links;
}

static void forget_tree(Intake *intake, ProtobufCBinaryData path)
{
    g_autoptr(GArray) paths =
        adopted_list_below(intake->change->store, intake->adoption, path, intake->change->arena);
    g_array_append_val(paths, path);
    for (unsigned i = 0; i < paths->len; i++)
        intake_forget(intake, g_array_index(paths, ProtobufCBinaryData, i));
}

static bool is_unchanged(const AdoptedName *seen, const Atlas__Attr *found)
{
    return seen->source == found->ino && seen->mode == found->mode && seen->uid == found->uid &&
           seen->gid == found->gid && seen->size == found->size && seen->mtime_ns == found->mtime_ns;
}

/* Whether the name now stands for another file, rather than for new bytes in the same. */
static bool is_replaced(const AdoptedName *seen, const Atlas__Attr *found, const Attr *attr)
{
    if ((seen->mode ^ found->mode) & S_IFMT)
        return true;
    if (S_ISREG(found->mode))
        return seen->source != found->ino && (attr->nlink > 1 || found->nlink > 1);
    return !S_ISDIR(found->mode) && (seen->source != found->ino || seen->mtime_ns != found->mtime_ns);
}

void intake_take(Intake *intake, const Atlas__ScanEntry *entry)
{
    Store *store = intake->change->store;
    const Adoption *adoption = intake->adoption;
    if (entry->has_acl)
        g_ptr_array_add(intake->notes,
                        g_strdup("access control lists are not taken in: only owners, groups and modes are, "
                                 "narrowed so that nobody gains a right"));
    const char *problem = !*entry->problem && site_path(intake, entry->path).len > store_max_key_bytes(store)
                              ? "its path is too long for a catalog in PostgreSQL"
                              : entry->problem;
    if (*problem) {
        say(intake,
            *entry->problem && entry->attr && S_ISDIR(entry->attr->mode) ? intake->notes : intake->failures,
            entry->path, arena_take(intake->change->arena, g_strconcat("left out: ", problem, NULL)));
        /* What cannot be seen has not been removed. */
        adopted_mark_seen(store, adoption, entry->path, true);
        return;
    }
    AdoptedName seen;
    Attr attr = {0};
    if (!adopted_load(intake->change->store, intake->adoption, entry->path, &seen)) {
        if (entry->path.len)
            add(intake, entry);
        else
            remember(intake, entry, adoption->dir, 0);
    } else if (is_unchanged(&seen, entry->attr)) {
        adopted_mark_seen(store, adoption, entry->path, false);
        intake->outcomes[OUTCOME_UNCHANGED] += entry->path.len > 0;
    } else if (change_load(intake->change, seen.ino, &attr, NULL) && attr.nlink &&
               !is_replaced(&seen, entry->attr, &attr)) {
        if (entry->path.len && entry->attr->mode != seen.mode)
            find_parent(intake, entry->path);
        intake->outcomes[refresh(intake, entry, &seen, &attr) ? OUTCOME_CHANGED : OUTCOME_UNCHANGED]++;
    } else {
        if (S_ISDIR(seen.mode) && !S_ISDIR(entry->attr->mode))
            forget_tree(intake, entry->path);
        else
            intake_forget(intake, entry->path);
        intake->parent_path = NULL;
        add(intake, entry);
    }
}
