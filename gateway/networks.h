/* IP addresses and ranges of them. An IPv4 address is held as IPv6 maps it. */
#pragma once

#include <glib.h>
#include <netinet/in.h>
#include <stdbool.h>

typedef struct {
    struct in6_addr ip;
    uint16_t port;
    char text[INET6_ADDRSTRLEN];
} Endpoint;

typedef struct {
    struct in6_addr ip;
    unsigned bits;
} Network;

/* Each is all zeros if the socket has no such end. */
Endpoint endpoint_near(int socket);
Endpoint endpoint_far(int socket);

bool ip_parse(const char *text, struct in6_addr *ip);
bool ip_is_loopback(const struct in6_addr *ip);

/* Appends "192.0.2.0/24", "2001:db8::/32" or one address to an array of Network. Fails with EINVAL. */
bool networks_add(GArray *networks, const char *text, GError **error);

bool networks_hold(const GArray *networks, const struct in6_addr *ip);
