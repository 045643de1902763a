/* No header names a byte outside its file, or a type that a browser would run. No network holds both of two
 * addresses that differ in their first bit, unless it holds all. */
#include "gateway/networks.h"
#include "gateway/web/headers.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *first_line = fuzz_take_line(&data, &size);
    g_autofree char *value = fuzz_text(data, size);
    uint64_t file_size = g_ascii_strtoull(first_line, NULL, 10);
    uint64_t start = 0;
    uint64_t length = 0;
    RangeKind kind = header_range(value, file_size, &start, &length);
    g_assert_true(start <= file_size && length <= file_size - start);
    g_assert_true(kind == RANGE_PART ? length > 0 : length == file_size);
    g_assert_true(!header_has_tag(value, "\"tag\"", false) || header_has_tag(value, "\"tag\"", true));
    g_assert_true(!header_accepts_gzip(value) || strcasestr(value, "gzip"));
    g_assert_null(strstr(header_media_type(value)->type, "html"));

    g_autoptr(GArray) networks = g_array_new(FALSE, FALSE, sizeof(Network));
    GError *error = NULL;
    if (fuzz_outcome(networks_add(networks, value, &error), &error, EINVAL, EINVAL)) {
        Network network = g_array_index(networks, Network, 0);
        g_assert_true(networks_hold(networks, &network.ip));
        network.ip.s6_addr[0] ^= 0x80;
        g_assert_true(networks_hold(networks, &network.ip) == !network.bits);
    }
    return 0;
}
