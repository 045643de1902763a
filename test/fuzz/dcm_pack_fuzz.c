/* Whatever passes for a pack's index names only bytes of the pack and directories of the index. */
#include "dcm/pack.h"
#include "geo/tiles.h"
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GBytes) pack = g_bytes_new(data, size);
    const Atlas__PackIndex *index = pack_read_index(pack, arena, NULL);
    /* An index also comes uncompressed, from clients. */
    if (!index && (!(index = message_unpack(arena, &atlas__pack_index__descriptor, data, size, NULL)) ||
                   !pack_check_index(index, size, NULL)))
        return 0;
    for (size_t i = 0; i < index->n_members; i++) {
        const Atlas__PackMember *member = index->members[i];
        char cell[GEOHASH_MAX_LENGTH + 1];
        pack_read_member(pack, member);
        pack_member_level(index, member);
        tile_group_cell(member->group, cell);
        tile_group_order(member->group);
        g_assert_true(tile_group_overlaps(member->group, cell));
        g_assert_true(pack_lineage(index, member, arena)->n_steps <= index->n_directories + 1);
    }
    return 0;
}
