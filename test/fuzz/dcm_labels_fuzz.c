/* A site's log of labels is read as far as it is whole, and what follows changes nothing. */
#include "dcm/labels.h"
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Labels *all = MESSAGE_NEW(arena, labels);
    Atlas__Labels *whole = MESSAGE_NEW(arena, labels);
    size_t used = labels_parse(data, size, all, arena);
    g_assert_true(used <= size && labels_parse(data, used, whole, arena) == used);
    g_assert_true(all->n_labels == whole->n_labels);
    return 0;
}
