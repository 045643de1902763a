#include "gateway/web/admission.h"

#include "base/address.h"
#include "base/error.h"
#include "gateway/networks.h"
#include "gateway/tokens.h"

#define BEARER "Bearer "

const char *admission_origin(const Exchange *exchange)
{
    const char *const *allowed = (const char *const *)exchange->gateway->origins;
    const char *origin =
        allowed && !exchange->is_console ? exchange_header(exchange, MHD_HTTP_HEADER_ORIGIN) : NULL;
    return !origin                            ? NULL
           : g_strv_contains(allowed, "*")    ? "*"
           : g_strv_contains(allowed, origin) ? origin
                                              : NULL;
}

const char *admission_query_token(Exchange *exchange)
{
    return exchange_parameter(exchange, "token", exchange_parameter(exchange, "delegation", NULL));
}

static char *token_of(Exchange *exchange)
{
    const char *header = exchange_header(exchange, MHD_HTTP_HEADER_AUTHORIZATION);
    if (!header)
        return g_strdup(admission_query_token(exchange));
    if (g_ascii_strncasecmp(header, BEARER, strlen(BEARER)) == 0)
        return g_strdup(header + strlen(BEARER));
    char *password = NULL;
    MHD_free(MHD_basic_auth_get_username_password(exchange->connection, &password));
    char *token = g_strdup(password ? password : "");
    MHD_free(password);
    return token;
}

/* A page whose own name has been pointed at 127.0.0.1 could otherwise read all that is trusted to loopback.
 */
static bool check_host(const Exchange *exchange, bool loopback_only, GError **error)
{
    const char *header = exchange_header(exchange, MHD_HTTP_HEADER_HOST);
    g_autofree char *host = NULL;
    struct in6_addr ip;
    if (!header)
        return true;
    if (!address_split(header, &host, &(uint16_t){0}, error))
        return fail_prefix(error, "Host");
    return !loopback_only ||
           (ip_parse(host, &ip) ? ip_is_loopback(&ip) : !g_ascii_strcasecmp(host, "localhost")) ||
           fail(error, EACCES,
                "without --tokens or --public, the gateway answers only as localhost, not as %s", host);
}

static bool admit_by_token(Exchange *exchange, GError **error)
{
    const Gateway *gateway = exchange->gateway;
    g_autofree char *token = gateway->tokens ? token_of(exchange) : NULL;
    const Grant *grant = token ? tokens_find(gateway->tokens, token) : NULL;
    if (grant)
        exchange->visitor = (Visitor){gateway->client, &grant->user, gateway->writable && grant->may_write};
    return grant || (!token && gateway->is_public) ||
           fail(error, ENOKEY,
                token ? "the token is unknown" : "a token is needed: send 'Authorization: Bearer TOKEN'");
}

bool admission_check(Exchange *exchange, GError **error)
{
    const Gateway *gateway = exchange->gateway;
    bool trusting = !gateway->tokens && !gateway->is_public;
    exchange->visitor = (Visitor){gateway->client, &gateway->guest, .may_write = false};
    if (!check_host(exchange, trusting, error))
        return false;
    if (!exchange_only_reads(exchange) && exchange_header(exchange, MHD_HTTP_HEADER_ORIGIN))
        return fail(error, EACCES, "a web page may only read");
    if (!trusting)
        return admit_by_token(exchange, error);
    /* Nor may a page choose whom it reads as. */
    const char *name =
        exchange->is_webhdfs && !exchange_header(exchange, MHD_HTTP_HEADER_ORIGIN)
            ? exchange_parameter(exchange, "doas", exchange_parameter(exchange, "user.name", NULL))
            : NULL;
    if (name) {
        User user = user_believe(name, &gateway->guest);
        exchange->visitor.user = exchange->named = g_memdup2(&user, sizeof(user));
    }
    exchange->visitor.may_write = gateway->writable;
    return true;
}
