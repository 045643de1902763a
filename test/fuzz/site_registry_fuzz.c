/* A file of apps is refused, or registers only programs with an absolute path. */
#include "site/registry.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GKeyFile) file = fuzz_key_file(data, size);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) programs = g_array_new(FALSE, FALSE, sizeof(Program));
    GError *error = NULL;
    bool parsed = file && fuzz_outcome(registry_parse(file, programs, arena, &error), &error, EINVAL, EINVAL);
    for (unsigned i = 0; parsed && i < programs->len; i++)
        g_assert_true(**g_array_index(programs, Program, i).command == '/');
    return 0;
}
