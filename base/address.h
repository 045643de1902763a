/* Network addresses as people type them: HOST, HOST:PORT, [IPV6] or [IPV6]:PORT. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

#define ADDRESS_LOOPBACK "127.0.0.1"

/* Splits an address. `*port` is 0 where it has none. The caller frees `*host`. */
bool address_split(const char *address, char **host, uint16_t *port, GError **error);

/* The caller frees the result. */
char *address_join(const char *host, uint16_t port);

/* Whether `host` means every interface, and so cannot be connected to. */
bool address_is_wildcard(const char *host);

/* Returns a TCP socket listening on `host` and `*port`, or -1. Where `*port` is 0, it is set to a
 * free one below the range that outgoing connections use, so that it will be free next time too. */
int address_listen(const char *host, uint16_t *port, GError **error);

/* Returns a TCP socket that is connected to `address`, or -1. Each of the host's addresses gets `timeout_us`.
 */
int address_connect(const char *address, int64_t timeout_us, GError **error);

/* The host at which this machine reaches a socket that listens on `host`. */
const char *address_from_within(const char *host);

/* Sets `*host` to this machine's address on the route to `address`. Sends nothing. */
bool address_facing(const char *address, char **host, GError **error);

/* The first IPv4 address of this machine that is not loopback, else loopback. The caller frees it. */
char *address_of_machine(void);

bool address_is_loopback(const char *host);
