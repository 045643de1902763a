#include "dcm/assemble.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/paths.h"
#include "dcm/checksum.h"
#include "dcm/durable.h"
#include "dcm/labels.h"
#include "dcm/pack.h"
#include "dcm/seal.h"

#include <fcntl.h>
#include <unistd.h>

static bool malformed(GError **error)
{
    return fail(error, EINVAL, "the request is malformed, or asks for more than a pack holds");
}

static void clear_load(void *load)
{
    g_clear_error(&((PartLoad *)load)->error);
}

static size_t size_of(const PartLoad *load)
{
    return load->part->end;
}

/* An array of PartLoad, or NULL. */
static GArray *load_ingredients(SiteAccess *site_access, Atlas__Ingredient *const *ingredients, size_t count,
                                Arena *arena, GError **error)
{
    g_autoptr(GArray) loads = g_array_sized_new(FALSE, FALSE, sizeof(PartLoad), 1);
    g_array_set_clear_func(loads, clear_load);
    for (uint64_t i = 0, room = PACK_MAX_BYTES; i < count; room -= ingredients[i++]->part->end) {
        const Atlas__Part *part = ingredients[i]->part;
        if ((!part || part->start || part->end > room || part->object_start > PACK_MAX_BYTES) &&
            !malformed(error))
            return NULL;
        g_array_append_vals(loads, &(PartLoad){part, arena_alloc(arena, part->end + 1), NULL}, 1);
    }
    parts_load_each(site_access, (PartLoad *)loads->data, count);
    for (size_t i = 0; i < count; i++) {
        PartLoad *load = &g_array_index(loads, PartLoad, i);
        if (load->error || !ingredients[i]->checksum.len)
            continue;
        Checksum actual = checksum_bytes(load->data, size_of(load));
        if (!bytes_equal(ingredients[i]->checksum, (ProtobufCBinaryData){CHECKSUM_BYTES, actual.bytes}))
            error_set(&load->error, EBADMSG, "its bytes in %s on site %s do not match their checksum",
                      bytes_text(load->part->path), load->part->site);
    }
    return g_steal_pointer(&loads);
}

static bool describe(int fd, const void *data, size_t size, Atlas__Sealed *sealed, Arena *arena,
                     GError **error)
{
    sealed->checksum = bytes_copy(arena, checksum_bytes(data, size).bytes, CHECKSUM_BYTES);
    return seal_describe(fd, ATLAS__SEAL_REQUEST__MODE__STAT, NULL, sealed, arena, error);
}

static bool store(const Root *root, const char *path, const void *data, size_t size, Atlas__Sealed *sealed,
                  Arena *arena, GError **error)
{
    if (!path_is_reserved(path))
        return fail(error, EPERM, "'%s' is not the path of a new object", path);
    g_auto(Fd) fd = root_open(root, path, O_RDWR | O_CREAT | O_EXCL, error);
    if (fd < 0)
        return false;
    /* NFS sends the bytes, and fixes the time, when a descriptor is closed. */
    if (fault_pass("pack.write", error) && io_write_at(fd, data, size, 0, error) &&
        (close(dup(fd)) == 0 || fail_errno(error, "write")) && describe(fd, data, size, sealed, arena, error))
        return true;
    root_remove(root, path, NULL);
    return fail_prefix(error, "%s", path);
}

static void add_failure(Atlas__PackReply *reply, size_t place, const GError *cause, Arena *arena)
{
    Atlas__PackFailure *failure = MESSAGE_NEW(arena, pack_failure);
    *failure = (Atlas__PackFailure){failure->base, (uint32_t)place, error_code(cause),
                                    message_error_text(arena, cause)};
    MESSAGE_APPEND(arena, reply, failures, failure);
}

static bool check_request(const Atlas__PackRequest *request, GError **error)
{
    const Atlas__PackIndex *index = request->index;
    bool valid = index && index->n_members == request->n_sources;
    for (size_t i = 0; valid && i < index->n_directories; i++)
        valid = index->directories[i]->parent <= i;
    for (size_t i = 0; valid && i < index->n_members; i++) {
        const Atlas__Part *part = request->sources[i] < request->n_ingredients
                                      ? request->ingredients[request->sources[i]]->part
                                      : NULL;
        valid = part && part->end == index->members[i]->size &&
                index->members[i]->directory <= index->n_directories;
    }
    return valid || malformed(error);
}

bool assemble_pack(SiteAccess *site_access, const Atlas__PackRequest *request, Atlas__PackReply *reply,
                   Arena *arena, GError **error)
{
    g_autoptr(GArray) loads =
        check_request(request, error)
            ? load_ingredients(site_access, request->ingredients, request->n_ingredients, arena, error)
            : NULL;
    if (!loads)
        return false;
    for (unsigned i = 0; i < loads->len; i++)
        if (g_array_index(loads, PartLoad, i).error)
            add_failure(reply, i, g_array_index(loads, PartLoad, i).error, arena);

    Atlas__PackIndex *index = reply->index = arena_copy(arena, request->index, sizeof(*request->index));
    g_autoptr(GPtrArray) contents = g_ptr_array_new();
    index->members = NULL;
    index->n_members = 0;
    for (size_t i = 0; i < request->n_sources; i++) {
        const PartLoad *load = &g_array_index(loads, PartLoad, request->sources[i]);
        if (load->error)
            continue;
        MESSAGE_APPEND(arena, index, members, request->index->members[i]);
        g_ptr_array_add(contents, load->data);
    }
    if (!contents->len)
        return true;
    g_autoptr(GByteArray) pack = g_byte_array_new();
    reply->sealed = MESSAGE_NEW(arena, sealed);
    const char *path = bytes_text(request->path);
    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    g_ptr_array_add(paths, (char *)path);
    return pack_write(index, (const uint8_t *const *)contents->pdata, pack, arena, error) &&
           store(site_access_root(site_access), path, pack->data, pack->len, reply->sealed, arena, error) &&
           durable_sync_new(site_access_root(site_access), paths, error);
}

bool assemble_objects(SiteAccess *site_access, const Atlas__ExtractRequest *request, Atlas__SealReply *reply,
                      Arena *arena, GError **error)
{
    const Root *root = site_access_root(site_access);
    g_autoptr(GArray) loads =
        request->n_ingredients == request->n_objects || malformed(error)
            ? load_ingredients(site_access, request->ingredients, request->n_ingredients, arena, error)
            : NULL;
    if (!loads)
        return false;
    g_autoptr(GByteArray) labels = g_byte_array_new();
    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    for (unsigned i = 0; i < loads->len; i++) {
        const PartLoad *load = &g_array_index(loads, PartLoad, i);
        Atlas__Sealed *sealed = MESSAGE_NEW(arena, sealed);
        MESSAGE_APPEND(arena, reply, objects, sealed);
        const char *path = bytes_text(request->objects[i]->path);
        if (load->error) {
            seal_set_failure(sealed, load->error, arena);
            continue;
        }
        if (!store(root, path, load->data, size_of(load), sealed, arena, error))
            return false;
        labels_add(labels, request->objects[i]->label, sealed);
        g_ptr_array_add(paths, (char *)path);
    }
    if (!durable_sync_new(root, paths, error))
        return false;
    labels_save(root, labels);
    return true;
}

bool assemble_inspect(const Root *root, const char *path, Atlas__PackReply *reply, Arena *arena,
                      GError **error)
{
    g_auto(Fd) fd = root_open(root, path, O_RDONLY, error);
    g_autoptr(GBytes) pack = fd < 0 ? NULL : pack_load(fd, error);
    reply->index = pack ? pack_read_index(pack, arena, error) : NULL;
    if (!reply->index)
        return fail_prefix(error, "%s", path);
    g_autoptr(GError) damage = g_error_new(ATLAS_ERROR, EBADMSG, "its bytes do not match their checksum");
    for (size_t i = 0; i < reply->index->n_members; i++)
        if (!pack_read_member(pack, reply->index->members[i]))
            add_failure(reply, i, damage, arena);
    reply->sealed = MESSAGE_NEW(arena, sealed);
    if (!durable_sync(root, fd, path, true, error))
        return fail_prefix(error, "%s", path);
    return describe(fd, g_bytes_get_data(pack, NULL), g_bytes_get_size(pack), reply->sealed, arena, error);
}
