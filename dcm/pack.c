/* Numbers are little-endian. A pack is a header:
 *
 *   0   8  "ATLASPAK"
 *   8   4  format version
 *   12  4  zero
 *
 * then its members' bytes, with nothing between them; then a PackIndex (proto/types.proto) in one zstd frame;
 * and then a trailer:
 *
 *   0   8  XXH3-64 of the frame
 *   8   4  where the frame starts
 *   12  4  bytes of the index
 *
 * Equal bytes are written once. Those that tiles of different groups have come first, so that any group is
 * whole in two ranges: the shared bytes and its own. */
#include "dcm/pack.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/portability.h"
#include "dcm/checksum.h"

#include <xxhash.h>
#include <zstd.h>

#define PACK_MAGIC "ATLASPAK"
#define PACK_FORMAT 1
#define COMPRESSION_LEVEL 1

_Static_assert(G_BYTE_ORDER == G_LITTLE_ENDIAN, "a pack's structs are written as they lie in memory");

typedef struct {
    char magic[8] NONSTRING;
    uint32_t format, zero;
} Header;

typedef struct {
    uint64_t checksum;
    uint32_t frame_start, index_bytes;
} Trailer;

PackIndexer pack_indexer_new(Arena *arena)
{
    PackIndexer indexer = {MESSAGE_NEW(arena, pack_index), arena, g_hash_table_new(NULL, NULL)};
    indexer.index->made_ns = clock_wall_ns();
    return indexer;
}

void pack_indexer_clear(PackIndexer *indexer)
{
    g_clear_pointer(&indexer->places, g_hash_table_unref);
}

static uint32_t place_of(const PackIndexer *indexer, const Folder *folder)
{
    return GPOINTER_TO_UINT(g_hash_table_lookup(indexer->places, folder));
}

static void add_policy(Atlas__PackDirectory *directory, const Folder *folder, Arena *arena)
{
    static const PolicyKey keys[] = {POLICY_LAYOUT, POLICY_SCHEME, POLICY_GROUP, POLICY_VERSIONS,
                                     POLICY_REPLICAS};
    Policy above = folder->parent->parent ? folder->parent->policy : policy_defaults();
    for (const PolicyKey *key = keys; key < keys + G_N_ELEMENTS(keys); key++)
        if (!g_str_equal(folder->policy.values[*key], above.values[*key]))
            MESSAGE_APPEND(
                arena, directory, policy,
                arena_take(arena, g_strjoin("=", policy_key_name(*key), folder->policy.values[*key], NULL)));
}

static void add_folder(PackIndexer *indexer, const Folder *folder)
{
    g_autoptr(GSList) missing = NULL;
    for (; folder && folder->parent && !place_of(indexer, folder); folder = folder->parent)
        missing = g_slist_prepend(missing, (void *)folder);
    for (const GSList *item = missing; item; item = item->next) {
        folder = item->data;
        Atlas__PackDirectory *directory = MESSAGE_NEW(indexer->arena, pack_directory);
        Atlas__Ancestor *own = directory->own = MESSAGE_NEW(indexer->arena, ancestor);
        *own =
            (Atlas__Ancestor){own->base, bytes_of(folder->name), folder->mode, folder->uid, folder->gid, 0};
        directory->parent = place_of(indexer, folder->parent);
        directory->ino = folder->ino;
        add_policy(directory, folder, indexer->arena);
        MESSAGE_APPEND(indexer->arena, indexer->index, directories, directory);
        g_hash_table_insert(indexer->places, item->data, GSIZE_TO_POINTER(indexer->index->n_directories));
    }
}

Atlas__PackMember *pack_indexer_add(PackIndexer *indexer, const Folder *folder, const char *name,
                                    const Attr *attr, uint64_t group)
{
    add_folder(indexer, folder);
    Atlas__PackMember *member = MESSAGE_NEW(indexer->arena, pack_member);
    member->ino = attr->ino;
    member->directory = place_of(indexer, folder);
    member->name = bytes_of(folder ? name : "");
    member->mode = attr->mode;
    member->uid = attr->uid;
    member->gid = attr->gid;
    member->atime_ns = attr->atime_ns;
    member->mtime_ns = attr->mtime_ns;
    member->ctime_ns = attr->ctime_ns;
    member->size = (uint32_t)attr->size;
    member->group = group;
    MESSAGE_APPEND(indexer->arena, indexer->index, members, member);
    return member;
}

Attr pack_member_attr(const Atlas__PackMember *member)
{
    return (Attr){.ino = member->ino,
                  .mode = member->mode & (S_IFMT | ALLPERMS),
                  .uid = member->uid,
                  .gid = member->gid,
                  .size = member->size,
                  .blocks = attr_packed_blocks(member->size),
                  .atime_ns = member->atime_ns,
                  .mtime_ns = member->mtime_ns,
                  .ctime_ns = member->ctime_ns};
}

uint64_t pack_member_level(const Atlas__PackIndex *index, const Atlas__PackMember *member)
{
    uint32_t level =
        member->group && member->directory ? index->directories[member->directory - 1]->parent : 0;
    return level ? index->directories[level - 1]->ino : 0;
}

/* The bytes of one member. */
typedef struct Blob Blob;
struct Blob {
    Checksum checksum;
    const uint8_t *data;
    uint32_t size, start;
    uint64_t level, group;
    Blob *first; /* with these bytes */
    bool shared;
};

static guint hash_blob(const void *blob)
{
    guint hash = 0;
    memcpy(&hash, &((const Blob *)blob)->checksum, sizeof(hash));
    return hash;
}

static gboolean blobs_are_equal(const void *first, const void *second)
{
    const Blob *a = first;
    const Blob *b = second;
    return a->size == b->size && (!a->size || a->data == b->data || memcmp(a->data, b->data, a->size) == 0);
}

/* Returns how many bytes are to be written. */
static uint64_t find_equal(const Atlas__PackIndex *index, const uint8_t *const *contents, Blob *blobs)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(hash_blob, blobs_are_equal);
    uint64_t bytes = 0;
    for (size_t i = 0; i < index->n_members; i++) {
        const Atlas__PackMember *member = index->members[i];
        Blob *blob = &blobs[i];
        *blob = (Blob){.checksum = checksum_bytes(contents[i], member->size),
                       .data = contents[i],
                       .size = member->size,
                       .level = pack_member_level(index, member),
                       .group = member->group};
        blob->first = g_hash_table_lookup(seen, blob);
        if (!blob->first) {
            g_hash_table_add(seen, blob->first = blob);
            bytes += blob->size;
        }
        blob->first->shared |=
            blob->group && (blob->group != blob->first->group || blob->level != blob->first->level);
    }
    return bytes;
}

static void write_blobs(Blob *blobs, size_t count, bool shared, GByteArray *pack)
{
    for (Blob *blob = blobs; blob < blobs + count; blob++) {
        if (blob->first != blob || blob->shared != shared)
            continue;
        blob->start = blob->size ? pack->len : sizeof(Header);
        if (blob->size)
            g_byte_array_append(pack, blob->data, blob->size);
    }
}

static bool too_large(GError **error)
{
    return fail(error, EFBIG, "a pack may have at most %d files and %d MiB, and its index %d MiB",
                PACK_MAX_FILES, (int)(PACK_MAX_BYTES / MIB), (int)(PACK_MAX_INDEX_BYTES / MIB));
}

static bool write_index(const Atlas__PackIndex *index, GByteArray *pack, Arena *arena, GError **error)
{
    ProtobufCBinaryData packed = message_bytes(arena, index);
    if (packed.len > PACK_MAX_INDEX_BYTES)
        return too_large(error);
    size_t room = ZSTD_compressBound(packed.len);
    uint8_t *frame = arena_alloc(arena, room);
    size_t size = ZSTD_compress(frame, room, packed.data, packed.len, COMPRESSION_LEVEL);
    if (ZSTD_isError(size))
        return fail(error, ENOMEM, "compress a pack's index: %s", ZSTD_getErrorName(size));
    Trailer trailer = {XXH3_64bits(frame, size), pack->len, (uint32_t)packed.len};
    g_byte_array_append(g_byte_array_append(pack, frame, (guint)size), (const uint8_t *)&trailer,
                        sizeof(trailer));
    return pack->len <= PACK_MAX_BYTES || too_large(error);
}

bool pack_write(Atlas__PackIndex *index, const uint8_t *const *contents, GByteArray *pack, Arena *arena,
                GError **error)
{
    size_t count = index->n_members;
    Blob *blobs = arena_alloc(arena, (count + 1) * sizeof(Blob));
    if (count > PACK_MAX_FILES || find_equal(index, contents, blobs) > PACK_MAX_BYTES)
        return too_large(error);
    g_byte_array_append(g_byte_array_set_size(pack, 0),
                        (const uint8_t *)&(Header){PACK_MAGIC, PACK_FORMAT, 0}, sizeof(Header));
    write_blobs(blobs, count, true, pack);
    index->shared_end = pack->len > sizeof(Header) ? pack->len : 0;
    write_blobs(blobs, count, false, pack);
    for (size_t i = 0; i < count; i++) {
        index->members[i]->start = blobs[i].first->start;
        index->members[i]->checksum = (ProtobufCBinaryData){CHECKSUM_BYTES, blobs[i].checksum.bytes};
    }
    return write_index(index, pack, arena, error);
}

GBytes *pack_load(int fd, GError **error)
{
    struct stat info;
    if (fstat(fd, &info) != 0) {
        error_set_errno(error, "stat");
        return NULL;
    }
    if (!S_ISREG(info.st_mode) || (uint64_t)info.st_size > PACK_MAX_BYTES) {
        error_set(error, EBADMSG, "it is not a pack");
        return NULL;
    }
    g_autofree uint8_t *data = g_malloc((size_t)info.st_size + 1);
    ssize_t size = io_read_at(fd, data, (size_t)info.st_size, 0, error);
    return size < 0 ? NULL : g_bytes_new_take(g_steal_pointer(&data), (size_t)size);
}

static bool is_valid(const Atlas__PackIndex *index, const Atlas__PackMember *member, uint64_t size)
{
    return member->ino > ROOT_INO && member->ino < MAX_ID && member->version_of < MAX_ID &&
           S_ISREG(member->mode) && member->directory <= index->n_directories &&
           (!member->name.len || name_check(member->name, NULL)) && member->checksum.len == CHECKSUM_BYTES &&
           member->start >= sizeof(Header) && member->size < PACK_FILE_LIMIT_BYTES &&
           (uint64_t)member->start + member->size <= size && member->group <= INT64_MAX;
}

bool pack_check_index(const Atlas__PackIndex *index, uint64_t size, GError **error)
{
    bool valid =
        index && index->n_members <= PACK_MAX_FILES && size <= PACK_MAX_BYTES && index->shared_end <= size;
    for (size_t i = 0; valid && i < index->n_directories; i++) {
        const Atlas__PackDirectory *directory = index->directories[i];
        valid = directory->parent <= i && directory->own && name_check(directory->own->name, NULL);
    }
    for (size_t i = 0; valid && i < index->n_members; i++)
        valid = is_valid(index, index->members[i], size);
    return valid || fail(error, EBADMSG, "the pack's index is malformed");
}

static bool read_trailer(const uint8_t *data, size_t size, Trailer *trailer, GError **error)
{
    Header header = {0};
    if (size >= sizeof(header))
        memcpy(&header, data, sizeof(header));
    if (memcmp(header.magic, PACK_MAGIC, sizeof(header.magic)) != 0)
        return fail(error, EBADMSG, "it is not a pack");
    if (header.format > PACK_FORMAT)
        return fail(error, ENOTSUP, "it has format %u, newer than this release reads (%d): upgrade atlasfs",
                    header.format, PACK_FORMAT);
    size_t frame_end = size - sizeof(*trailer);
    memcpy(trailer, data + frame_end, sizeof(*trailer));
    return (trailer->frame_start <= frame_end && trailer->index_bytes <= PACK_MAX_INDEX_BYTES &&
            XXH3_64bits(data + trailer->frame_start, frame_end - trailer->frame_start) ==
                trailer->checksum) ||
           fail(error, EBADMSG, "the pack is cut short, or its index is damaged");
}

Atlas__PackIndex *pack_read_index(GBytes *pack, Arena *arena, GError **error)
{
    size_t size = 0;
    const uint8_t *data = g_bytes_get_data(pack, &size);
    Trailer trailer = {0};
    if (!read_trailer(data, size, &trailer, error))
        return NULL;
    g_autofree uint8_t *packed = g_malloc(trailer.index_bytes + 1);
    bool whole = ZSTD_decompress(packed, trailer.index_bytes, data + trailer.frame_start,
                                 size - sizeof(trailer) - trailer.frame_start) == trailer.index_bytes;
    Atlas__PackIndex *index =
        whole ? message_unpack(arena, &atlas__pack_index__descriptor, packed, trailer.index_bytes, NULL)
              : NULL;
    return pack_check_index(index, trailer.frame_start, error) ? index : NULL;
}

const uint8_t *pack_read_member(GBytes *pack, const Atlas__PackMember *member)
{
    const uint8_t *data = (const uint8_t *)g_bytes_get_data(pack, NULL) + member->start;
    return memcmp(checksum_bytes(data, member->size).bytes, member->checksum.data, CHECKSUM_BYTES) == 0
               ? data
               : NULL;
}

Atlas__Lineage *pack_lineage(const Atlas__PackIndex *index, const Atlas__PackMember *member, Arena *arena)
{
    Atlas__Lineage *lineage = MESSAGE_NEW(arena, lineage);
    if (!member->name.len)
        return lineage;
    size_t count = 1;
    for (uint32_t at = member->directory; at; at = index->directories[at - 1]->parent)
        count++;
    lineage->n_steps = count;
    lineage->steps = (Atlas__Ancestor **)arena_alloc(arena, count * sizeof(Atlas__Ancestor *));
    Atlas__Ancestor *own = lineage->steps[--count] = MESSAGE_NEW(arena, ancestor);
    *own = (Atlas__Ancestor){own->base, member->name, member->mode, member->uid, member->gid, 0};
    for (uint32_t at = member->directory; at; at = index->directories[at - 1]->parent)
        lineage->steps[--count] = index->directories[at - 1]->own;
    return lineage;
}
