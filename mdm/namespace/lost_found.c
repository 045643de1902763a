#include "mdm/namespace/lost_found.h"

#include "base/text.h"
#include "mdm/catalog/incidents.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/originals.h"

#include <errno.h>
#include <inttypes.h>

#define LOST_AND_FOUND "lost+found"

enum {
    MAX_INCIDENT_CHARACTERS = 2000
};

void lost_found_report(Change *change, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *raw = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *text = text_printable(raw);
    g_warning("%s%s%s%s", *change->client ? "client " : "", change->client, *change->client ? ": " : "",
              text);
    *g_utf8_offset_to_pointer(text, MIN(g_utf8_strlen(text, -1), MAX_INCIDENT_CHARACTERS)) = '\0';
    incidents_add(change->store, change->client, text);
}

static Attr open_lost_and_found(Change *change)
{
    Attr root = {0};
    Attr dir = {0};
    inode_load(change->store, ROOT_INO, &root, NULL);
    g_autoptr(GString) name = g_string_new(LOST_AND_FOUND);
    for (unsigned n = 1;
         inode_load(change->store, entry_find(change->store, ROOT_INO, bytes_of(name->str)), &dir, NULL);
         n++) {
        if (S_ISDIR(dir.mode))
            return dir;
        g_string_printf(name, LOST_AND_FOUND ".%u", n);
    }
    /* Private, as the directories that its files come from may have been. */
    return change_make_directory(change, &root, bytes_of(name->str),
                                 &(Attr){.mode = 0700, .uid = root.uid, .gid = root.gid});
}

const char *lost_found_directory(Change *change, Attr *attr, ProtobufCBinaryData name)
{
    Attr refuge = open_lost_and_found(change);
    char kept[MAX_NAME_BYTES + 1];
    g_snprintf(kept, sizeof(kept), "%" PRIu64 "-%s", attr->ino, bytes_text(name));
    for (unsigned n = 1; entry_find(change->store, refuge.ino, bytes_of(kept)); n++)
        g_snprintf(kept, sizeof(kept), "%" PRIu64 ".%u-%s", attr->ino, n, bytes_text(name));
    change_link(change, &refuge, bytes_of(kept), attr);
    change_save(change, attr);
    change_save(change, &refuge);
    g_autofree char *path = inode_path(change->store, refuge.ino);
    return arena_take(change->arena, g_build_filename(path, kept, NULL));
}

void lost_found_keep(Change *change, Attr *attr, uint64_t dir, ProtobufCBinaryData name, const char *why)
{
    const char *kept = lost_found_directory(change, attr, name);
    g_autofree char *from = inode_path(change->store, dir);
    lost_found_report(change, "%s%s%s: %s while this client was away; its version is kept as %s", from,
                      dir == ROOT_INO ? "" : "/", bytes_text(name), why, kept);
    change->result->code = ESTALE;
}

const char *lost_found_keep_replica(Change *change, const Attr *like, uint32_t site, ProtobufCBinaryData path,
                                    ProtobufCBinaryData name)
{
    Atlas__Make make = {.ino = schema_take_ids(change->store, 2),
                        .mode = S_IFREG | (like->mode & ACCESSPERMS),
                        .uid = like->uid,
                        .gid = like->gid};
    Attr attr = attr_make(&make, &(Attr){0}, change->time_ns);
    attr.size = like->size;
    attr.blocks = like->blocks;
    attr.mtime_ns = like->mtime_ns;
    inode_insert(change->store, &attr, bytes_of(""));
    originals_attach(change->store, &attr, attr.ino + 1, &(ReplicaInfo){.site = site, .path = path});
    return lost_found_directory(change, &attr, name);
}
