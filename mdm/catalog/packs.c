#include "mdm/catalog/packs.h"

#include "dcm/pack.h"
#include "geo/tiles.h"
#include "mdm/catalog/schema.h"

/* Returns where the next starts among the members. */
static size_t add_group(Store *store, const NewPack *pack, size_t first)
{
    const Atlas__PackIndex *index = pack->index;
    uint64_t group = index->members[first]->group;
    uint64_t level = pack_member_level(index, index->members[first]);
    uint32_t start = UINT32_MAX;
    uint32_t end = 0;
    size_t next = first;
    for (; next < index->n_members && index->members[next]->group == group &&
           pack_member_level(index, index->members[next]) == level;
         next++) {
        const Atlas__PackMember *member = index->members[next];
        if (member->size && member->start >= index->shared_end) {
            start = MIN(start, member->start);
            end = MAX(end, member->start + member->size);
        }
    }
    uint32_t side = 0;
    Tile corner = tile_group_corner(group, &side);
    if (level)
        store_run(store,
                  "INSERT INTO tile_group VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7)"
                  " ON CONFLICT(level, x, y) DO UPDATE SET side = ?4, pack = ?5, start = ?6, length = ?7",
                  INT(level), INT(corner.x), INT(corner.y), INT(side), INT(pack->id), INT(MIN(start, end)),
                  INT(end - MIN(start, end)));
    return next;
}

/* Shortens `cell` to one that also holds the group's centre. It starts as "?". */
static void widen(char *cell, uint64_t group)
{
    char own[GEOHASH_MAX_LENGTH + 1];
    tile_group_cell(group, own);
    size_t common = 0;
    while (cell[common] && cell[common] == own[common])
        common++;
    g_strlcpy(cell, own, *cell == '?' ? sizeof(own) : common + 1);
}

bool packs_add(Store *store, const NewPack *pack)
{
    if (!store_change(store,
                      "INSERT INTO object VALUES(?1, " OBJECT_PACK
                      ", ?1, 1, ?2, ?3, ?4, NULL) ON CONFLICT DO NOTHING",
                      INT(pack->id), INT(pack->size), INT(pack->made_ns), BLOB(pack->checksum)))
        return false;
    const Atlas__PackIndex *index = pack->index;
    char cell[GEOHASH_MAX_LENGTH + 1] = "?";
    for (size_t first = 0; first < index->n_members; first = add_group(store, pack, first))
        if (index->members[first]->group)
            widen(cell, index->members[first]->group);
    uint32_t data_bytes = 0;
    for (size_t i = 0; i < index->n_members; i++)
        data_bytes = MAX(data_bytes, index->members[i]->start + index->members[i]->size);
    const char *geohash = pack->cell && !g_str_has_prefix(cell, pack->cell) ? pack->cell : cell;
    store_run(store, "INSERT INTO pack VALUES(?1, 0, ?2, ?3, ?4, ?5, -1, NULL)", INT(pack->id),
              INT(index->n_members), INT(data_bytes), INT(index->shared_end),
              TEXT(*geohash == '?' ? "" : geohash));
    return true;
}

void packs_put(Store *store, uint64_t pack, const Atlas__PackMember *member, const Location *former)
{
    store_run(store, "INSERT INTO packed VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7)", INT(member->ino), INT(pack),
              INT(member->start), INT(former->generation), INT(member->group), INT(former->object),
              BLOB(member->checksum));
}

void packs_share_with_versions(Store *store, uint64_t ino)
{
    g_autoptr(GArray) same =
        store_collect(store,
                      "SELECT p.ino FROM version v CROSS JOIN packed p ON p.ino = v.ino CROSS "
                      "JOIN packed own ON own.ino = v.file"
                      " WHERE v.file = ?1 AND p.checksum = own.checksum AND p.pack <> own.pack",
                      INT(ino));
    for (unsigned i = 0; i < same->len; i++) {
        Value version = INT(g_array_index(same, uint64_t, i));
        packs_mark_for_review(store, store_number(store, "SELECT pack FROM packed WHERE ino = ?1", version));
        store_run(store,
                  "UPDATE packed SET (pack, start) = (SELECT pack, start FROM packed WHERE ino = ?2) WHERE "
                  "ino = ?1",
                  version, INT(ino));
    }
}

void packs_finish(Store *store, uint64_t pack, uint64_t kind)
{
    store_run(store, "UPDATE pack SET kind = ?2, stirred = 1, found_index = NULL WHERE id = ?1", INT(pack),
              INT(kind));
}

void packs_mark_for_review(Store *store, uint64_t pack)
{
    store_run(store, "UPDATE pack SET stirred = stirred + 1 WHERE id = ?1 AND stirred >= 0", INT(pack));
}

bool packs_release(Store *store, uint64_t ino)
{
    uint64_t pack = store_number(store, "SELECT pack FROM packed WHERE ino = ?1", INT(ino));
    if (pack) {
        store_run(store, "DELETE FROM packed WHERE ino = ?1", INT(ino));
        packs_mark_for_review(store, pack);
    }
    return pack;
}

uint64_t packs_kind(Store *store, uint64_t pack)
{
    return store_number(store, "SELECT kind FROM pack WHERE id = ?1", INT(pack));
}

const char *packs_geohash(Store *store, uint64_t pack, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT geohash FROM pack WHERE id = ?1", INT(pack));
    return rows_next(rows) ? arena_text(arena, rows_text(rows, 0)) : NULL;
}

void packs_load_checksum(Store *store, uint64_t ino, ProtobufCBinaryData *checksum, Arena *arena)
{
    store_get(store, checksum, arena, "SELECT checksum FROM packed WHERE ino = ?1", INT(ino));
}

uint64_t packs_origin(Store *store, const Attr *attr)
{
    return attr->location.pack_start
               ? store_number(store, "SELECT origin FROM packed WHERE ino = ?1", INT(attr->ino))
               : attr->location.object;
}

bool packs_list_directories(Store *store, uint64_t pack, GArray *dirs)
{
    if (!store_number(store, "SELECT 1 FROM pack WHERE id = ?1", INT(pack)))
        return false;
    rows_append(dirs, store_select(store, "SELECT DISTINCT dir FROM entry WHERE ino IN (" PACKED_FILES ")",
                                   INT(pack)));
    return true;
}
