#include "placement/chunks.h"

#include "geo/geohash.h"

#include <string.h>
#include <xxhash.h>

size_t chunk_first_site(uint64_t ino, uint64_t segment, const char *cell, size_t count)
{
    g_assert(count > 0);
    uint64_t turn = XXH3_64bits(&ino, sizeof(ino)) % count + segment;
    for (; *cell; cell++)
        turn += strcspn(GEOHASH_ALPHABET, (const char[]){*cell, '\0'});
    return turn % count;
}

size_t chunk_further_site(const CellHolder *sites, size_t count, const char *cell)
{
    g_assert(count > 0);
    size_t best = 0;
    uint64_t best_draw = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t draw = XXH3_64bits_withSeed(cell, strlen(cell), sites[i].site);
        if (sites[i].chunks > sites[best].chunks ||
            (sites[i].chunks == sites[best].chunks && draw >= best_draw)) {
            best = i;
            best_draw = draw;
        }
    }
    return best;
}
