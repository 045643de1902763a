/* The first bytes of a connection to an agent, which say what it is for. They are a TLS ClientHello, or the
 * ticket with which a site that dials out picks up a call (site/reach/relay.h). Nothing in them is
 * authenticated, so they only decide where the connection goes. This file does no I/O. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A pick-up sends these four bytes, of which the last is the version, and then its ticket. */
#define PICK_UP_MAGIC "ATP1"

enum {
    PICK_UP_MAGIC_BYTES = 4,
    TICKET_BYTES = 16,
    PICK_UP_BYTES = PICK_UP_MAGIC_BYTES + TICKET_BYTES,
    /* A TLS record's header, which is enough to tell the size of any greeting. */
    GREETING_MIN_BYTES = 5,
    GREETING_MAX_BYTES = GREETING_MIN_BYTES + 16384
};

typedef struct {
    uint8_t bytes[TICKET_BYTES];
} Ticket;

typedef enum {
    GREETING_HTTPS, /* and whatever is not understood, which the HTTPS server then refuses */
    GREETING_GRPC,
    GREETING_PICK_UP
} GreetingKind;

typedef struct {
    GreetingKind kind;
    char host[256]; /* the server name that TLS asks for, or empty */
    Ticket ticket;  /* of a pick-up */
} Greeting;

/* The size of the greeting that starts with these GREETING_MIN_BYTES. It is at most GREETING_MAX_BYTES. */
size_t greeting_size(const uint8_t *start);

Greeting greeting_parse(const uint8_t *data, size_t size);
