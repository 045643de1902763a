#include "proto/attr.h"

#include "base/error.h"

#include <string.h>

Attr attr_from_wire(const Atlas__Attr *wire)
{
    Attr attr = {.ino = wire->ino,
                 .mode = wire->mode,
                 .uid = wire->uid,
                 .gid = wire->gid,
                 .nlink = wire->nlink,
                 .rdev = wire->rdev,
                 .size = wire->size,
                 .blocks = wire->blocks,
                 .atime_ns = wire->atime_ns,
                 .mtime_ns = wire->mtime_ns,
                 .ctime_ns = wire->ctime_ns,
                 .btime_ns = wire->btime_ns,
                 .dated_ns = wire->dated_ns,
                 .parent = wire->parent,
                 .home = wire->home,
                 .xattrs = wire->xattrs};
    if (!wire->n_extents)
        return attr;
    const Atlas__Extent *extent = wire->extents[0];
    attr.location.object = extent->object;
    attr.location.generation = extent->generation;
    attr.location.irregular = extent->start || extent->length;
    attr.location.pack_start = (uint32_t)extent->object_start;
    attr.location.tile = extent->tile;
    for (size_t i = 0; i < extent->n_replicas; i++) {
        location_add_replica(&attr.location, extent->replicas[i]->site, extent->replicas[i]->tag);
        attr.location.irregular |= extent->replicas[i]->path.len > 0;
    }
    return attr;
}

static void add_replica(Atlas__Extent *extent, uint32_t site, uint32_t tag, Arena *arena)
{
    if (!site)
        return;
    Atlas__Replica *replica = MESSAGE_NEW(arena, replica);
    replica->site = site;
    replica->tag = tag;
    MESSAGE_APPEND(arena, extent, replicas, replica);
}

Atlas__Attr *attr_to_wire(const Attr *attr, Arena *arena)
{
    Atlas__Attr *wire = MESSAGE_NEW(arena, attr);
    wire->ino = attr->ino;
    wire->mode = attr->mode;
    wire->uid = attr->uid;
    wire->gid = attr->gid;
    wire->nlink = attr->nlink;
    wire->rdev = attr->rdev;
    wire->size = attr->size;
    wire->blocks = attr->blocks;
    wire->atime_ns = attr->atime_ns;
    wire->mtime_ns = attr->mtime_ns;
    wire->ctime_ns = attr->ctime_ns;
    wire->btime_ns = attr->btime_ns;
    wire->dated_ns = attr->dated_ns;
    wire->parent = attr->parent;
    wire->home = attr->home;
    wire->xattrs = attr->xattrs;
    if (!attr->location.object || attr->location.irregular)
        return wire;
    Atlas__Extent *extent = MESSAGE_NEW(arena, extent);
    extent->object = attr->location.object;
    extent->generation = attr->location.generation;
    extent->object_start = attr->location.pack_start;
    extent->tile = attr->location.tile;
    MESSAGE_APPEND(arena, wire, extents, extent);
    add_replica(extent, attr->location.site, attr->location.tag, arena);
    for (size_t i = 0; i < MAX_SPARES; i++)
        add_replica(extent, attr->location.spares[i].site, attr->location.spares[i].tag, arena);
    return wire;
}

Atlas__Placed location_to_placed(const Location *location)
{
    Atlas__Placed placed =
        MESSAGE(placed, .object = location->object, .site = location->site, .tag = location->tag);
    return placed;
}

bool location_same_bytes(const Location *a, const Location *b)
{
    return a->object == b->object && a->generation == b->generation && a->pack_start == b->pack_start;
}

Location location_from_placed(const Atlas__Placed *placed)
{
    return (Location){.object = placed->object, .generation = 1, .site = placed->site, .tag = placed->tag};
}

bool location_includes(const Location *location, const Location *replica)
{
    bool found = location->tag == replica->tag;
    for (size_t i = 0; i < MAX_SPARES; i++)
        found |= location->spares[i].site && location->spares[i].tag == replica->tag;
    return found && location->object == replica->object;
}

void location_add_replica(Location *location, uint32_t site, uint32_t tag)
{
    if (!location->site) {
        location->site = site;
        location->tag = tag;
        return;
    }
    for (size_t i = 0; i < MAX_SPARES; i++) {
        if (!location->spares[i].site) {
            location->spares[i].site = site;
            location->spares[i].tag = tag;
            return;
        }
    }
    location->irregular = true;
}

uint64_t extent_share(uint64_t start, uint64_t length, uint64_t size)
{
    return size <= start ? 0 : MIN(size - start, length ? length : UINT64_MAX);
}

uint64_t attr_packed_blocks(uint64_t size)
{
    return (size + BLOCK_BYTES - 1) / BLOCK_BYTES;
}

bool ids_contain(const uint32_t *ids, size_t count, uint32_t id)
{
    while (count && ids[count - 1] != id)
        count--;
    return count;
}

bool name_check(ProtobufCBinaryData name, GError **error)
{
    const char *text = bytes_text(name);
    if (name.len > MAX_NAME_BYTES)
        return fail(error, ENAMETOOLONG, "a name is longer than %d bytes", MAX_NAME_BYTES);
    if (!name.len || !bytes_are_text(name) || strchr(text, '/') || g_str_equal(text, ".") ||
        g_str_equal(text, ".."))
        return fail(error, EINVAL, "'%s' cannot be a name in a directory", text);
    return true;
}

Attr attr_make(const Atlas__Make *make, const Attr *dir, int64_t time_ns)
{
    Attr attr = {.ino = make->ino,
                 .mode = make->mode & (S_IFMT | ALLPERMS),
                 .uid = make->uid,
                 .gid = dir->mode & S_ISGID ? dir->gid : make->gid,
                 .rdev = S_ISCHR(make->mode) || S_ISBLK(make->mode) ? make->rdev : 0,
                 .size = S_ISLNK(make->mode) ? make->target.len : 0,
                 .atime_ns = time_ns,
                 .mtime_ns = time_ns,
                 .ctime_ns = time_ns,
                 .btime_ns = time_ns,
                 .home = dir->home};
    if (S_ISDIR(attr.mode)) {
        attr.mode |= dir->mode & S_ISGID;
        attr.size = DIRECTORY_BYTES;
    }
    return attr;
}

void attr_link(Attr *attr, Attr *dir, int64_t time_ns)
{
    attr->ctime_ns = dir->ctime_ns = dir->mtime_ns = time_ns;
    if (S_ISDIR(attr->mode)) {
        attr->parent = dir->ino;
        attr->nlink = MAX(attr->nlink, 2);
        dir->nlink++;
    } else {
        attr->nlink++;
    }
}

void attr_unlink(Attr *attr, Attr *dir, int64_t time_ns)
{
    attr->ctime_ns = dir->ctime_ns = dir->mtime_ns = time_ns;
    if (S_ISDIR(attr->mode)) {
        /* One with subdirectories is on its way to a new name, and keeps its count. */
        attr->nlink = attr->nlink > 2 ? attr->nlink : 0;
        dir->nlink--;
    } else {
        attr->nlink--;
    }
}

void attr_set(Attr *attr, const Atlas__SetAttr *set, int64_t time_ns)
{
    if (set->fields == ATLAS__SET_ATTR__FIELD__ACCESSED) {
        if (attr->ctime_ns <= time_ns)
            attr->atime_ns = time_ns;
        return;
    }
    bool drops_group = attr->mode & S_IXGRP || set->fields & ATLAS__SET_ATTR__FIELD__OUTSIDE_GROUP;
    if (set->fields & ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES && !S_ISDIR(attr->mode))
        attr->mode &= ~(uint32_t)(S_ISUID | (drops_group ? S_ISGID : 0));
    if (set->fields & ATLAS__SET_ATTR__FIELD__MODE)
        attr->mode = (attr->mode & S_IFMT) | (set->mode & ALLPERMS);
    if (set->fields & ATLAS__SET_ATTR__FIELD__UID)
        attr->uid = set->uid;
    if (set->fields & ATLAS__SET_ATTR__FIELD__GID)
        attr->gid = set->gid;
    if (set->fields & ATLAS__SET_ATTR__FIELD__ATIME)
        attr->atime_ns = set->atime_ns;
    if (set->fields & ATLAS__SET_ATTR__FIELD__MTIME) {
        attr->mtime_ns = set->mtime_ns;
        attr->dated_ns = time_ns;
    }
    attr->ctime_ns = time_ns;
}

void attr_note_write(Attr *attr, int64_t mtime_ns, int64_t time_ns)
{
    if (time_ns >= attr->dated_ns) {
        attr->mtime_ns = mtime_ns;
        attr->dated_ns = 0;
    }
    attr->ctime_ns = MAX(attr->ctime_ns, time_ns);
}

void attr_update(Attr *attr, const Atlas__Update *update, int64_t time_ns)
{
    bool exact = update->truncated || update->replaces;
    attr->size = exact ? update->size : MAX(attr->size, update->size);
    attr->blocks = update->blocks;
    attr_note_write(attr, update->mtime_ns, time_ns);
    if (update->replaces)
        attr->location = location_from_placed(update->placed);
    else
        attr->location.generation++;
}

bool attr_check_removal(const Attr *attr, bool as_directory, GError **error)
{
    return S_ISDIR(attr->mode) == as_directory || fail_code(error, as_directory ? ENOTDIR : EISDIR);
}

bool attr_permits(const Attr *attr, uint32_t needed, uint32_t uid, const uint32_t *gids, size_t gid_count)
{
    unsigned shift = uid == attr->uid ? 6 : ids_contain(gids, gid_count, attr->gid) ? 3 : 0;
    return uid == 0 || (attr->mode >> shift & needed) == needed;
}
