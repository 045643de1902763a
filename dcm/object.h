/* What is done to an object in a site's directory, by its agent or by a client that sees it. */
#pragma once

#include "base/root.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

/* A call: OBJECT_CALL(TRUNCATE, .offset = size). */
#define OBJECT_CALL(ACTION, ...)                                                  \
    (Atlas__ObjectCall)                                                           \
    {                                                                             \
        .base = PROTOBUF_C_MESSAGE_INIT(&atlas__object_call__descriptor),         \
        .action = ATLAS__OBJECT_CALL__ACTION__##ACTION __VA_OPT__(, ) __VA_ARGS__ \
    }

/* Opens the same object again, wherever it now is, with other flags. Returns -1 and sets errno on failure. */
int object_reopen(int fd, int flags);

/* Carries out `call` on the open object `fd`. */
bool object_apply(const Root *root, int fd, const Atlas__ObjectCall *call, Atlas__ObjectState *state,
                  GError **error);

/* The same on the object that the call names, which it opens and closes. */
bool object_serve(const Root *root, const Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error);

#define STRETCH_FROM_MEMORY ((uint64_t)8 << 20)
#define STRETCH_FROM_NETWORK ((uint64_t)1 << 20)

/* Writes to an open object. Past its first stretch, a large one starts for the disk as it grows, which leaves
 * little for a sync to wait for. */
bool object_write(int fd, const void *data, size_t size, uint64_t offset, uint64_t stretch_bytes,
                  GError **error);

/* Carries out an APPEND, and sets `*offset` to where it went. It is atomic among all who append to the
 * object: agents, mounts on any machine, and the kernel in passthrough. */
bool object_append(int fd, const Atlas__ObjectCall *call, uint64_t stretch_bytes, uint64_t *offset,
                   GError **error);

/* The next run of data at or after `*start`, which is empty at the end of the file. */
bool object_next_run(int fd, uint64_t size, uint64_t *start, uint64_t *end, GError **error);

/* Whether the filesystem is known to be on this machine. Another may report a failed write only at close. */
bool object_is_local(int fd);

/* Whether this filesystem can say who has a file open for writing: a local one can. */
bool object_writers_are_known(int fd);

/* Whether any process has the object open or mapped for writing, where that is known. `fd` must be
 * open for reading only. */
bool object_has_writers(int fd);
