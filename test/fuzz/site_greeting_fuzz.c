/* Whatever a connection starts with, its greeting has a bounded size, and a host name that ends. */
#include "base/credentials.h"
#include "site/reach/greeting.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_assert_true(size < GREETING_MIN_BYTES || greeting_size(data) <= GREETING_MAX_BYTES);
    Greeting greeting = greeting_parse(data, size);
    g_assert_nonnull(memchr(greeting.host, '\0', sizeof(greeting.host)));
    g_free(credentials_site_of_host(greeting.host));
    return 0;
}
