/* A key file loads or is refused, in whatever encoding. */
#include "base/keyfile.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(Fd) fd = fuzz_file(data, size);
    g_autofree char *path = fuzz_path(fd);
    GError *error = NULL;
    g_autoptr(GKeyFile) file = keyfile_load(path, "credentials", 1, &error);
    if (!fuzz_outcome(file, &error, EINVAL, ENOTSUP))
        return 0;
    g_autofree char *name = NULL;
    if (fuzz_outcome(keyfile_require(file, KEYFILE_GROUP, "name", &name, &error), &error, EINVAL, EINVAL))
        g_assert_true(*name && g_utf8_validate(name, -1, NULL));
    return 0;
}
