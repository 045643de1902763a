#include "gateway/networks.h"

#include "base/error.h"

#include <arpa/inet.h>

enum {
    IP_BITS = 128,
    MAPPING_BITS = 96,
    MAPPING_BYTES = MAPPING_BITS / 8
};

static struct in6_addr mapped(struct in_addr old)
{
    struct in6_addr ip = {.s6_addr = {[10] = 0xff, [11] = 0xff}};
    memcpy(ip.s6_addr + MAPPING_BYTES, &old, sizeof(old));
    return ip;
}

static Endpoint endpoint_of(int socket, bool near)
{
    union {
        struct sockaddr any;
        struct sockaddr_in old;
        struct sockaddr_in6 new;
    } address = {.new = {0}};
    socklen_t size = sizeof(address);
    if ((near ? getsockname(socket, &address.any, &size) : getpeername(socket, &address.any, &size)) != 0)
        return (Endpoint){0};
    bool is_old = address.any.sa_family == AF_INET;
    Endpoint end = {.ip = is_old ? mapped(address.old.sin_addr) : address.new.sin6_addr,
                    .port = ntohs(is_old ? address.old.sin_port : address.new.sin6_port)};
    if (IN6_IS_ADDR_V4MAPPED(&end.ip))
        inet_ntop(AF_INET, end.ip.s6_addr + MAPPING_BYTES, end.text, sizeof(end.text));
    else
        inet_ntop(AF_INET6, &end.ip, end.text, sizeof(end.text));
    return end;
}

Endpoint endpoint_near(int socket)
{
    return endpoint_of(socket, true);
}

Endpoint endpoint_far(int socket)
{
    return endpoint_of(socket, false);
}

bool ip_parse(const char *text, struct in6_addr *ip)
{
    struct in_addr old;
    if (inet_pton(AF_INET, text, &old) != 1)
        return inet_pton(AF_INET6, text, ip) == 1;
    *ip = mapped(old);
    return true;
}

bool ip_is_loopback(const struct in6_addr *ip)
{
    return IN6_IS_ADDR_LOOPBACK(ip) ||
           (IN6_IS_ADDR_V4MAPPED(ip) && ip->s6_addr[MAPPING_BYTES] == IN_LOOPBACKNET);
}

static struct in6_addr masked(struct in6_addr ip, unsigned bits)
{
    for (unsigned bit = bits; bit < IP_BITS; bit++)
        ip.s6_addr[bit / 8] &= (uint8_t) ~(0x80U >> bit % 8);
    return ip;
}

static bool holds(const Network *network, const struct in6_addr *ip)
{
    struct in6_addr start = masked(*ip, network->bits);
    return memcmp(start.s6_addr, network->ip.s6_addr, sizeof(start.s6_addr)) == 0;
}

bool networks_add(GArray *networks, const char *text, GError **error)
{
    const char *slash = strchrnul(text, '/');
    g_autofree char *address = g_strndup(text, (size_t)(slash - text));
    unsigned skipped = strchr(address, ':') ? 0 : MAPPING_BITS;
    guint64 bits = IP_BITS - skipped;
    Network network = {0};
    if (!ip_parse(address, &network.ip) ||
        (*slash && !g_ascii_string_to_unsigned(slash + 1, 10, 0, bits, &bits, NULL)))
        return fail(error, EINVAL, "'%s' is not a network such as 192.0.2.0/24", text);
    network.bits = skipped + (unsigned)bits;
    if (!holds(&network, &network.ip))
        return fail(error, EINVAL, "'%s' has bits set beyond its prefix", text);
    g_array_append_val(networks, network);
    return true;
}

bool networks_hold(const GArray *networks, const struct in6_addr *ip)
{
    for (unsigned i = 0; i < networks->len; i++)
        if (holds(&g_array_index(networks, Network, i), ip))
            return true;
    return false;
}
