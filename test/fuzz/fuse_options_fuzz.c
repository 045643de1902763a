/* Mount options are refused, or leave every figure within its bounds. */
#include "fuse/options.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    g_autoptr(GString) for_kernel = g_string_new(NULL);
    g_autoptr(GString) fixed = g_string_new(NULL);
    g_autoptr(GHashTable) site_paths = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    MountOptions options = {.client = client_default_options(), .for_kernel = for_kernel, .fixed = fixed};
    const ClientOptions *client = &options.client;
    options.client.site_paths = site_paths;
    GError *error = NULL;
    if (fuzz_outcome(options_parse_list(&options, text, &error), &error, EINVAL, EINVAL)) {
        g_assert_true(client->batch_size && client->batch_us >= 0);
        g_assert_true(client->manager_timeout_us > 0 && client->site_timeout_us > 0);
        g_assert_true(!client->cache_directory || g_path_is_absolute(client->cache_directory));
    }
    g_free(options.pid_file);
    g_free((char *)client->cache_directory);
    return 0;
}
