/* A peer has a role only if its common name spells that role out. */
#include "base/credentials.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    Peer peer = peer_parse(text);
    g_assert_nonnull(memchr(peer.name, '\0', sizeof peer.name));
    g_autofree char *spelled = g_strdup_printf("%s:%s", role_name(peer.role), peer.name);
    g_assert_true(peer.role == ROLE_NONE || g_str_has_prefix(text, spelled));
    return 0;
}
