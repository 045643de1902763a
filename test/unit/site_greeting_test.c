/* The greetings of a real TLS client are understood, and no damaged one is read past its end. */
#include "base/credentials.h"
#include "site/reach/greeting.h"

#include <gnutls/gnutls.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

#define HOST "5f3a.Hut.site.atlasfs"

static ssize_t keep(gnutls_transport_ptr_t bytes, const void *data, size_t size)
{
    g_byte_array_append(bytes, data, (guint)size);
    return (ssize_t)size;
}

static ssize_t hang_up(gnutls_transport_ptr_t bytes G_GNUC_UNUSED, void *data G_GNUC_UNUSED,
                       size_t size G_GNUC_UNUSED)
{
    return 0;
}

/* The first record of a real client. `protocols` have commas between them. */
static GByteArray *hello(const char *host, const char *protocols)
{
    GByteArray *bytes = g_byte_array_new();
    g_auto(GStrv) names = g_strsplit(protocols, ",", -1);
    gnutls_datum_t offered[4];
    unsigned count = 0;
    for (; names[count]; count++)
        offered[count] = (gnutls_datum_t){(unsigned char *)names[count], (unsigned)strlen(names[count])};
    gnutls_session_t session = NULL;
    gnutls_certificate_credentials_t credentials = NULL;
    assert_int_equal(gnutls_init(&session, GNUTLS_CLIENT), 0);
    assert_int_equal(gnutls_certificate_allocate_credentials(&credentials), 0);
    assert_int_equal(gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, credentials), 0);
    assert_int_equal(gnutls_set_default_priority(session), 0);
    assert_true(!*host || gnutls_server_name_set(session, GNUTLS_NAME_DNS, host, strlen(host)) == 0);
    assert_true(!count || gnutls_alpn_set_protocols(session, offered, count, 0) == 0);
    gnutls_transport_set_ptr(session, bytes);
    gnutls_transport_set_push_function(session, keep);
    gnutls_transport_set_pull_function(session, hang_up);
    gnutls_handshake_set_timeout(session, 0);
    assert_true(gnutls_handshake(session) < 0);
    gnutls_deinit(session);
    gnutls_certificate_free_credentials(credentials);
    assert_int_equal(greeting_size(bytes->data), bytes->len);
    return bytes;
}

static void test_a_hello_names_its_site_and_its_protocol(void **state G_GNUC_UNUSED)
{
    static const struct {
        const char *host, *protocols;
        GreetingKind kind;
    } cases[] = {{HOST, "grpc-exp,h2", GREETING_GRPC}, {"", "h2", GREETING_GRPC},
                 {HOST, "http/1.1", GREETING_HTTPS},   {HOST, "h2,http/1.1", GREETING_HTTPS},
                 {HOST, "h2c", GREETING_HTTPS},        {"", "", GREETING_HTTPS}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GByteArray) bytes = hello(cases[i].host, cases[i].protocols);
        Greeting greeting = greeting_parse(bytes->data, bytes->len);
        assert_int_equal(greeting.kind, cases[i].kind);
        assert_int_equal(g_ascii_strcasecmp(greeting.host, cases[i].host), 0);
    }
    g_autofree char *site = credentials_site_of_host(HOST);
    assert_string_equal(site, "hut");
    assert_null(credentials_site_of_host("manager.atlasfs"));
}

static void test_a_pick_up_gives_its_ticket(void **state G_GNUC_UNUSED)
{
    const uint8_t *bytes = (const uint8_t *)PICK_UP_MAGIC "0123456789abcdef";
    Greeting greeting = greeting_parse(bytes, greeting_size(bytes));
    assert_int_equal(greeting.kind, GREETING_PICK_UP);
    assert_memory_equal(greeting.ticket.bytes, "0123456789abcdef", TICKET_BYTES);
    assert_int_equal(greeting_parse(bytes, PICK_UP_BYTES - 1).kind, GREETING_HTTPS);
    assert_int_equal(greeting_size((const uint8_t *)"GET /"), GREETING_MIN_BYTES);
    assert_int_equal(greeting_size((const uint8_t *)"\x16\x03\x01\xff\xff"), GREETING_MIN_BYTES);
}

/* Each copy has no room to spare, so that a sanitizer sees any read past its end. */
static void test_a_damaged_hello_is_read_within_its_bounds(void **state G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) bytes = hello(HOST, "grpc-exp,h2");
    for (size_t at = 1; at < bytes->len; at++) {
        g_autofree uint8_t *cut = g_memdup2(bytes->data, at);
        assert_int_equal(greeting_parse(cut, at).kind, GREETING_HTTPS);
        g_autofree uint8_t *changed = g_memdup2(bytes->data, bytes->len);
        for (unsigned value = 0; value <= UINT8_MAX; value++) {
            changed[at] = (uint8_t)value;
            Greeting greeting = greeting_parse(changed, bytes->len);
            assert_true(greeting.kind != GREETING_PICK_UP && strlen(greeting.host) < sizeof(greeting.host));
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_hello_names_its_site_and_its_protocol),
        cmocka_unit_test(test_a_pick_up_gives_its_ticket),
        cmocka_unit_test(test_a_damaged_hello_is_read_within_its_bounds),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
