/* Claims and fences, which keep work on one file or object from colliding. They live in memory. Thread-safe.
 *
 * A claim is a lock between pieces of the manager's own work, such as two moves of one object. Clients never
 * wait for it. Work that needs both kinds claims the file first, and takes all of its objects in one call, so
 * that there can be no deadlock.
 *
 * A fence asks clients not to open a file for writing, so that a copy which writes keep spoiling can finish.
 * It does nothing about writers that have the file open already. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct Claims Claims;

typedef enum {
    CLAIM_FILE,
    CLAIM_OBJECT,
    CLAIM_KIND_COUNT
} ClaimKind;

Claims *claims_new(void);
/* Nothing may be claimed or fenced. */
void claims_free(Claims *claims);

/* Waits until none of the `ids` is claimed, and then claims them all. It holds none while it waits. Each
 * element of `ids` is released by itself. */
void claims_take(Claims *claims, ClaimKind kind, const uint64_t *ids, size_t count);
void claims_release(Claims *claims, ClaimKind kind, uint64_t id);

/* These never wait. A file is fenced until each fence on it has been removed. */
void claims_fence(Claims *claims, uint64_t ino);
void claims_unfence(Claims *claims, uint64_t ino);
bool claims_is_fenced(Claims *claims, uint64_t ino);
