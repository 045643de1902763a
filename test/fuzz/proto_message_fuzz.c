/* The input is read as each of some messages. Attributes survive another trip over the wire. */
#include "proto/attr.h"
#include "test/fuzz/fuzz.h"

static bool same_attr(const Attr *a, const Attr *b)
{
    return a->ino == b->ino && a->mode == b->mode && a->uid == b->uid && a->gid == b->gid &&
           a->nlink == b->nlink && a->rdev == b->rdev && a->size == b->size && a->blocks == b->blocks &&
           a->atime_ns == b->atime_ns && a->mtime_ns == b->mtime_ns && a->ctime_ns == b->ctime_ns &&
           a->parent == b->parent && a->xattrs == b->xattrs && a->location.object == b->location.object;
}

static void *unpack(Arena *arena, const ProtobufCMessageDescriptor *type, const void *data, size_t size)
{
    GError *error = NULL;
    void *message = message_unpack(arena, type, data, size, &error);
    fuzz_outcome(message, &error, EBADMSG, EBADMSG);
    return message;
}

static void *repack(Arena *arena, const ProtobufCMessage *message)
{
    g_autoptr(GBytes) packed = message_pack(message);
    void *again =
        unpack(arena, message->descriptor, g_bytes_get_data(packed, NULL), g_bytes_get_size(packed));
    g_assert_nonnull(again);
    return again;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const ProtobufCMessageDescriptor *const types[] = {&atlas__batch__descriptor,
                                                              &atlas__batch_reply__descriptor};
    g_autoptr(Arena) arena = arena_new();
    for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
        unpack(arena, types[i], data, size);
    const Atlas__Attr *wire = unpack(arena, &atlas__attr__descriptor, data, size);
    if (!wire)
        return 0;
    g_assert_true(bytes_text(wire->target)[wire->target.len] == '\0');
    Attr attr = attr_from_wire(wire);
    Attr again = attr_from_wire(repack(arena, &attr_to_wire(&attr, arena)->base));
    g_assert_true(same_attr(&attr, &again));
    return 0;
}
