#include "site/reach/greeting.h"

#include <glib.h>
#include <gnutls/gnutls.h>
#include <string.h>

/* From RFC 8446, RFC 6066 and RFC 7301. */
enum {
    RECORD_HANDSHAKE = 22,
    RECORD_SIZE_AT = 3,
    HANDSHAKE_CLIENT_HELLO = 1,
    HANDSHAKE_HEADER_BYTES = 4,
    EXTENSION_SERVER_NAME = 0,
    EXTENSION_ALPN = 16,
    LIST_HEADER_BYTES = 2,
    NAME_TYPE_HOST = 0,
    NAME_HEADER_BYTES = 3
};

static size_t read_u16(const uint8_t *data)
{
    return (size_t)data[0] << 8 | data[1];
}

size_t greeting_size(const uint8_t *start)
{
    if (memcmp(start, PICK_UP_MAGIC, PICK_UP_MAGIC_BYTES) == 0)
        return PICK_UP_BYTES;
    size_t size = GREETING_MIN_BYTES + read_u16(start + RECORD_SIZE_AT);
    return *start == RECORD_HANDSHAKE && size <= GREETING_MAX_BYTES ? size : GREETING_MIN_BYTES;
}

static void read_server_name(Greeting *greeting, const uint8_t *list, size_t size)
{
    if (size < NAME_HEADER_BYTES || *list != NAME_TYPE_HOST)
        return;
    const uint8_t *name = list + NAME_HEADER_BYTES;
    size_t length = read_u16(list + 1);
    if (length > size - NAME_HEADER_BYTES || length >= sizeof(greeting->host) || memchr(name, '\0', length))
        return;
    memcpy(greeting->host, name, length);
    greeting->host[length] = '\0';
}

static bool offers(const uint8_t *list, size_t size, const char *protocol)
{
    for (size_t at = 0; at < size && list[at] < size - at; at += 1 + (size_t)list[at])
        if (list[at] == strlen(protocol) && memcmp(list + at + 1, protocol, list[at]) == 0)
            return true;
    return false;
}

static int read_extension(void *context, unsigned type, const unsigned char *data, unsigned size)
{
    Greeting *greeting = context;
    if (size < LIST_HEADER_BYTES)
        return 0;
    const uint8_t *list = data + LIST_HEADER_BYTES;
    size_t list_bytes = size - LIST_HEADER_BYTES;
    if (type == EXTENSION_SERVER_NAME)
        read_server_name(greeting, list, list_bytes);
    /* Many HTTPS clients offer HTTP/2 as well, but gRPC never offers HTTP/1.1. */
    if (type == EXTENSION_ALPN && offers(list, list_bytes, "h2") && !offers(list, list_bytes, "http/1.1"))
        greeting->kind = GREETING_GRPC;
    return 0;
}

Greeting greeting_parse(const uint8_t *data, size_t size)
{
    Greeting greeting = {GREETING_HTTPS};
    if (size == PICK_UP_BYTES && memcmp(data, PICK_UP_MAGIC, PICK_UP_MAGIC_BYTES) == 0) {
        greeting.kind = GREETING_PICK_UP;
        memcpy(greeting.ticket.bytes, data + PICK_UP_MAGIC_BYTES, TICKET_BYTES);
        return greeting;
    }
    const size_t start = GREETING_MIN_BYTES + HANDSHAKE_HEADER_BYTES;
    if (size <= start || size > GREETING_MAX_BYTES || *data != RECORD_HANDSHAKE ||
        data[GREETING_MIN_BYTES] != HANDSHAKE_CLIENT_HELLO)
        return greeting;
    gnutls_datum_t hello = {(unsigned char *)data + start, (unsigned)(size - start)};
    if (gnutls_ext_raw_parse(&greeting, read_extension, &hello, GNUTLS_EXT_RAW_FLAG_TLS_CLIENT_HELLO) < 0)
        return (Greeting){GREETING_HTTPS};
    return greeting;
}
