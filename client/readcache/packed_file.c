#include "client/readcache/packed_file.h"

#include "client/readcache/tile_prefetch.h"

#define MAX_FETCHED_WHOLE_BYTES MIB

ssize_t packed_read(Client *client, Extents *extents, const Attr *attr, void *buffer, size_t size,
                    uint64_t offset, GError **error)
{
    if (offset >= attr->size)
        return 0;
    size = MIN(size, attr->size - offset);
    if (attr->size > MAX_FETCHED_WHOLE_BYTES || extents_are_direct(extents))
        return extents_read(extents, buffer, size, offset, attr->size, error);

    Location replica = extents_location(extents);
    PackSpan file = {replica.object, replica.site, replica.tag, replica.pack_start,
                     replica.pack_start + (uint32_t)attr->size};
    PackSpan wanted = file;
    wanted.start += (uint32_t)offset;
    wanted.end = wanted.start + (uint32_t)size;
    /* A command reads whole trees in the order of their packs, and has no use for groups. */
    bool by_group = replica.tile && client->session->options.cache_directory;
    if (by_group)
        tiles_note_read(client->tiles, replica.site);
    if (pack_range_cache_copy(client->pack_ranges, &wanted, buffer))
        return (ssize_t)size;
    PackSpan around = by_group && tiles_find_group(client->tiles, attr->ino, &file)
                          ? file
                          : pack_range_cache_window(client->pack_ranges, &file);
    return pack_range_cache_read(client->pack_ranges, &wanted, &around, buffer, error) ? (ssize_t)size : -1;
}
