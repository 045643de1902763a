/* Random files are cut into packs, and read back from the packs alone. */
#include "dcm/pack.h"

#include "base/error.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    ROUNDS = 200,
    KINDS_OF_BYTES = 12,
    MAX_FILES = 60,
    COLUMNS = 16
};

static Folder *add_folder(const Folder *parent, const char *name, uint64_t ino, Arena *arena)
{
    Folder *folder = arena_copy(
        arena, &(Folder){parent, name, ino, S_IFDIR | 0750, .policy = policy_defaults()}, sizeof(Folder));
    folder->policy.values[POLICY_LAYOUT] = "tiles";
    folder_derive(folder);
    return folder;
}

static const char *number(int value, const char *ending, Arena *arena)
{
    return arena_take(arena, g_strdup_printf("%d%s", value, ending));
}

static void test_a_pack_gives_back_its_files_and_holds_equal_ones_once(void **state)
{
    (void)state;
    g_autoptr(GRand) rand = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        g_autoptr(Arena) arena = arena_new();
        g_auto(PackIndexer) indexer = pack_indexer_new(arena);
        const Folder *zoom = add_folder(add_folder(NULL, "", ROOT_INO, arena), "4", 2, arena);
        const uint8_t *contents[MAX_FILES];
        bool used[KINDS_OF_BYTES] = {false};
        uint32_t distinct_bytes = 0;
        int count = g_rand_int_range(rand, 1, MAX_FILES);
        for (int i = 0; i < count; i++) {
            int kind = g_rand_int_range(rand, 0, KINDS_OF_BYTES);
            Attr attr = {.ino = 100U + (unsigned)i, .mode = S_IFREG, .size = (uint64_t)kind / 2 * 100};
            const Folder *column = add_folder(zoom, number(i % COLUMNS, "", arena), 3, arena);
            const char *name = number(i, ".png", arena);
            contents[i] = memset(arena_alloc(arena, attr.size + 1), kind, attr.size);
            distinct_bytes += used[kind] ? 0 : (uint32_t)attr.size;
            used[kind] = true;
            pack_indexer_add(&indexer, column, name, &attr,
                             packable_of(column, name, attr.size, false).group);
        }
        g_autoptr(GByteArray) bytes = g_byte_array_new();
        assert_true(pack_write(indexer.index, contents, bytes, arena, NULL));
        g_autoptr(GBytes) pack = g_bytes_new(bytes->data, bytes->len);
        const Atlas__PackIndex *index = pack_read_index(pack, arena, NULL);
        assert_int_equal(index->n_members, count);
        uint32_t end = 0;
        for (int i = 0; i < count; i++) {
            const Atlas__PackMember *member = index->members[i];
            assert_memory_equal(pack_read_member(pack, member), contents[i], member->size);
            assert_string_equal(bytes_text(pack_lineage(index, member, arena)->steps[1]->name),
                                number(i % COLUMNS, "", arena));
            end = MAX(end, member->start + member->size);
        }
        assert_int_equal(end, 16 + distinct_bytes);

        bytes->data[g_rand_int_range(rand, (int)end, (int)bytes->len)] ^= 1;
        g_autoptr(GBytes) damaged = g_bytes_new(bytes->data, bytes->len);
        g_autoptr(GError) error = NULL;
        assert_null(pack_read_index(damaged, arena, &error));
        assert_true(error_is(error, EBADMSG));
    }
}

static void test_packs_are_cut_within_their_limits_and_between_groups(void **state)
{
    (void)state;
    g_autoptr(GRand) rand = g_rand_new_with_seed(2);
    for (int round = 0; round < ROUNDS / 10; round++) {
        g_autoptr(Arena) arena = arena_new();
        const Folder *zoom = add_folder(add_folder(NULL, "", ROOT_INO, arena), "8", 2, arena);
        g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(Packable));
        for (int x = 0; x < 200; x++) {
            const Folder *column = add_folder(zoom, number(x, "", arena), 3U + (unsigned)x, arena);
            for (int y = 0; y < 200; y++) {
                Packable file = packable_of(column, number(y, ".png", arena),
                                            g_rand_int(rand) % (1U << round % 19), false);
                g_array_append_val(files, file);
            }
        }
        packables_sort(files);
        g_autoptr(GHashTable) packs = g_hash_table_new(NULL, NULL);
        for (size_t first = 0, count = 0; first < files->len; first += count) {
            uint64_t bytes = 0;
            count = packables_take(files, first);
            for (size_t i = first; i < first + count; i++) {
                const Packable *file = &g_array_index(files, Packable, i);
                void *pack = g_hash_table_lookup(packs, GSIZE_TO_POINTER(file->group));
                assert_true(!pack || pack == GSIZE_TO_POINTER(first + 1));
                g_hash_table_insert(packs, GSIZE_TO_POINTER(file->group), GSIZE_TO_POINTER(first + 1));
                bytes += file->size + file->entry_bytes;
            }
            assert_in_range(count, 1, PACK_MAX_FILES);
            assert_true(bytes < PACK_MAX_BYTES);
        }
        assert_int_equal(g_hash_table_size(packs), 25 * 25);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_pack_gives_back_its_files_and_holds_equal_ones_once),
        cmocka_unit_test(test_packs_are_cut_within_their_limits_and_between_groups)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
