#include "base/address.h"

#include "base/error.h"
#include "base/io.h"
#include "base/random.h"

#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/un.h>

enum {
    FIRST_PORT = 20000,
    PORT_COUNT = 12000,
    PORT_ATTEMPTS = 100
};

typedef struct addrinfo AddressInfo;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(AddressInfo, freeaddrinfo)

bool address_split(const char *address, char **host, uint16_t *port, GError **error)
{
    const char *start = address;
    const char *end = strchrnul(address, ':');
    const char *rest = end;
    if (*address == '[' && strchr(address, ']')) {
        start++;
        end = strchr(address, ']');
        rest = end + 1;
    } else if (*end && strchr(end + 1, ':')) {
        end = rest = address + strlen(address);
    }
    guint64 number = 0;
    size_t length = (size_t)(end - start);
    if (!length || strspn(start, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS ".:-_%") < length ||
        (*rest && (*rest != ':' || !g_ascii_string_to_unsigned(rest + 1, 10, 0, UINT16_MAX, &number, NULL))))
        return fail(error, EINVAL, "'%s' is not an address such as 192.0.2.1 or host:7400", address);
    *host = g_strndup(start, length);
    *port = (uint16_t)number;
    return true;
}

char *address_join(const char *host, uint16_t port)
{
    return strchr(host, ':') ? g_strdup_printf("[%s]:%u", host, port) : g_strdup_printf("%s:%u", host, port);
}

bool address_is_wildcard(const char *host)
{
    return g_str_equal(host, "0.0.0.0") || g_str_equal(host, "::");
}

static int listen_on(const char *host, uint16_t port, GError **error)
{
    g_autofree char *service = g_strdup_printf("%u", port);
    g_autoptr(AddressInfo) info = NULL;
    int status = getaddrinfo(host, service, &(AddressInfo){.ai_socktype = SOCK_STREAM}, &info);
    if (status != 0) {
        error_set(error, EINVAL, "listen on %s: %s", host, gai_strerror(status));
        return -1;
    }
    g_auto(Fd) fd = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int on = 1;
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) != 0 ||
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) != 0 ||
        bind(fd, info->ai_addr, info->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0) {
        error_set_errno(error, "listen on %s port %u", host, port);
        return -1;
    }
    return g_steal_fd(&fd);
}

/* A port may be chosen well before it is bound. Until this process ends, no other atlasfs program chooses it.
 */
static bool claim_port(uint16_t port)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    g_snprintf(name.sun_path + 1, sizeof(name.sun_path) - 1, "atlasfs port %u", port);
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (bind(fd, (struct sockaddr *)&name, sizeof(name)) == 0 || errno != EADDRINUSE)
        return true;
    fd_clear(&fd);
    return false;
}

int address_listen(const char *host, uint16_t *port, GError **error)
{
    if (*port)
        return listen_on(host, *port, error);
    for (int attempt = 1;; attempt++) {
        g_autoptr(GError) cause = NULL;
        *port = (uint16_t)(FIRST_PORT + random_id() % PORT_COUNT);
        if (attempt < PORT_ATTEMPTS && !claim_port(*port))
            continue;
        int fd = listen_on(host, *port, &cause);
        if (fd >= 0)
            return fd;
        if (!error_is(cause, EADDRINUSE) || attempt == PORT_ATTEMPTS) {
            error_move(error, &cause);
            return -1;
        }
    }
}

static int connect_to(const AddressInfo *info, int64_t timeout_us)
{
    g_auto(Fd) fd = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    struct timeval limit = {timeout_us / G_USEC_PER_SEC, timeout_us % G_USEC_PER_SEC};
    int on = 1;
    if (fd >= 0 && setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) == 0 &&
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof(limit)) == 0 &&
        connect(fd, info->ai_addr, info->ai_addrlen) == 0 &&
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){0}, sizeof(limit)) == 0)
        return g_steal_fd(&fd);
    if (errno == EINPROGRESS)
        errno = ETIMEDOUT;
    return -1;
}

int address_connect(const char *address, int64_t timeout_us, GError **error)
{
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (!address_split(address, &host, &port, error))
        return -1;
    g_autofree char *service = g_strdup_printf("%u", port);
    g_autoptr(AddressInfo) info = NULL;
    int status = getaddrinfo(host, service, &(AddressInfo){.ai_socktype = SOCK_STREAM}, &info);
    if (status != 0) {
        error_set(error, EINVAL, "look up %s: %s", host, gai_strerror(status));
        return -1;
    }
    int fd = -1;
    for (const AddressInfo *each = info; each && fd < 0; each = each->ai_next)
        fd = connect_to(each, timeout_us);
    if (fd < 0)
        error_set_errno(error, "connect to %s", address);
    return fd;
}

const char *address_from_within(const char *host)
{
    if (!address_is_wildcard(host))
        return host;
    return strchr(host, ':') ? "::1" : ADDRESS_LOOPBACK;
}

bool address_facing(const char *address, char **host, GError **error)
{
    g_autofree char *target = NULL;
    uint16_t port = 0;
    if (!address_split(address, &target, &port, error))
        return false;
    g_autofree char *service = g_strdup_printf("%u", port);
    g_autoptr(AddressInfo) info = NULL;
    int status = getaddrinfo(target, service, &(AddressInfo){.ai_socktype = SOCK_DGRAM}, &info);
    if (status != 0)
        return fail(error, EINVAL, "look up %s: %s", target, gai_strerror(status));
    g_auto(Fd) fd = socket(info->ai_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct sockaddr_storage own;
    socklen_t size = sizeof(own);
    char text[NI_MAXHOST];
    if (fd < 0 || connect(fd, info->ai_addr, info->ai_addrlen) != 0 ||
        getsockname(fd, (struct sockaddr *)&own, &size) != 0 ||
        getnameinfo((struct sockaddr *)&own, size, text, sizeof(text), NULL, 0, NI_NUMERICHOST) != 0)
        return fail_errno(error, "find a route to %s", address);
    *host = g_strdup(text);
    return true;
}

char *address_of_machine(void)
{
    struct ifaddrs *interfaces = NULL;
    char text[NI_MAXHOST] = ADDRESS_LOOPBACK;
    if (getifaddrs(&interfaces) != 0)
        return g_strdup(text);
    for (const struct ifaddrs *each = interfaces; each; each = each->ifa_next)
        if (each->ifa_addr && each->ifa_addr->sa_family == AF_INET &&
            (each->ifa_flags & (IFF_UP | IFF_LOOPBACK)) == IFF_UP &&
            getnameinfo(each->ifa_addr, sizeof(struct sockaddr_in), text, sizeof(text), NULL, 0,
                        NI_NUMERICHOST) == 0)
            break;
    freeifaddrs(interfaces);
    return g_strdup(text);
}

bool address_is_loopback(const char *host)
{
    return g_str_has_prefix(host, "127.") || g_str_equal(host, "::1");
}
