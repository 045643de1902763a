#include "client/readcache/read_path.h"

#include "base/error.h"
#include "base/paths.h"
#include "client/readcache/small_file_fetch.h"
#include "client/readcache/tile_prefetch.h"
#include "client/session/session.h"
#include "dcm/routes.h"

#define MAX_CACHED_PACKED_BYTES MIB

ssize_t read_path_copy(const void *data, size_t length, void *buffer, size_t size, uint64_t offset)
{
    size_t count = offset < length ? MIN(size, length - offset) : 0;
    if (count)
        memcpy(buffer, (const char *)data + offset, count);
    return (ssize_t)count;
}

bool read_path_fetch_pack(void *site_table, const PackRange *range, ByteSink sink, void *sink_context,
                          GError **error)
{
    ObjectPath path = object_path(range->pack, range->tag);
    Atlas__ObjectCall request = OBJECT_CALL(STAT, .path = bytes_of(path.text), .offset = range->start,
                                            .length = range->end - range->start);
    HttpCall call = {.route = ROUTE_READ, .request = &request, .receive = sink, .context = sink_context};
    return site_table_post(site_table, range->site, call, false, error);
}

static bool read_packed(Client *client, const Location *replica, const Attr *attr, void *buffer, size_t size,
                        uint64_t offset, GError **error)
{
    g_assert(offset + size <= attr->size && attr->size <= MAX_CACHED_PACKED_BYTES);
    PackRange file = {replica->object, replica->site, replica->tag, replica->pack_start,
                      replica->pack_start + (uint32_t)attr->size};
    PackRange wanted = file;
    wanted.start += (uint32_t)offset;
    wanted.end = wanted.start + (uint32_t)size;
    /* A command reads whole trees in the order of their packs, and has no use for groups. */
    bool by_group = replica->tile && client->session->options.cache_directory;
    if (by_group)
        tiles_note_read(client->tiles, replica->site);
    if (byte_cache_copy(client->byte_cache, &wanted, buffer))
        return true;
    PackRange around = by_group && tiles_find_group(client->tiles, attr->ino, &file)
                           ? file
                           : byte_cache_window(client->byte_cache, &file);
    g_autoptr(GError) cause = NULL;
    return byte_cache_read(client->byte_cache, &wanted, &around, buffer, &cause) ||
           fail(error, EIO, "%s on site %s: %s", object_path(replica->object, replica->tag).text,
                site_table_name(client->session->site_table, replica->site), cause->message);
}

ssize_t read_path_read(Client *client, Extents *extents, const Attr *attr, bool writing, void *buffer,
                       size_t size, uint64_t offset, bool *ends_early, GError **error)
{
    bool packed = attr->location.pack_start;
    bool direct = extents_are_direct(extents);
    if (packed && offset >= attr->size)
        return 0;
    if (!packed && !direct && !writing && attr->size <= SMALL_FILE_MAX_BYTES && !attr->location.irregular) {
        g_autoptr(GError) cause = NULL;
        g_autoptr(GBytes) bytes = small_file_fetch(client, attr, &cause);
        if (bytes)
            return read_path_copy(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), buffer, size,
                                  offset);
        if (cause) {
            error_move(error, &cause);
            return -1;
        }
    }
    /* Past the file's end, a pack has other files. Asking an agent for what lies there costs a round trip. */
    if ((packed || !direct) && offset < attr->size)
        size = MIN(size, attr->size - offset);
    if (packed && !direct && attr->size <= MAX_CACHED_PACKED_BYTES) {
        Location replica = extents_location(extents);
        return read_packed(client, &replica, attr, buffer, size, offset, error) ? (ssize_t)size : -1;
    }
    size = MIN(size, extents_end_at(extents, offset) - offset);
    ssize_t count = extents_read(extents, buffer, size, offset, attr->size, error);
    *ends_early =
        (packed || !writing) && count >= 0 && (size_t)count < size && offset + (size_t)count < attr->size;
    return count;
}
