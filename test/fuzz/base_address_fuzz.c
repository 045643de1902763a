/* An address that is split and joined splits the same way again. */
#include "base/address.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    g_autofree char *host = NULL;
    g_autofree char *host_again = NULL;
    uint16_t port = 0, port_again = 0;
    GError *error = NULL;
    if (!fuzz_outcome(address_split(text, &host, &port, &error), &error, EINVAL, EINVAL))
        return 0;
    g_autofree char *joined = address_join(host, port);
    g_assert_true(address_split(joined, &host_again, &port_again, NULL));
    g_assert_true(g_str_equal(host, host_again) && port == port_again);
    return 0;
}
