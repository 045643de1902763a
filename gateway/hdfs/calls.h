/* The calls of Hadoop's ClientProtocol. */
#pragma once

#include "gateway/hdfs/frames.h"
#include "gateway/networks.h"
#include "gateway/storage.h"

typedef struct {
    const Gateway *gateway;
    const Visitor *visitor;
    const Endpoint *self; /* the address that the caller reached */
    Arena *arena;
    const void *request; /* its paths have no NUL */
} Call;

typedef struct {
    const char *name;
    const ProtobufCMessageDescriptor *request_type;
    /* Returns the reply, in the call's arena, or NULL. */
    const void *(*answer)(const Call *call, GError **error);
} CallKind;

#define CALL_KIND(name, request_type, answer)               \
    {                                                       \
        name, &hadoop__##request_type##__descriptor, answer \
    }

/* Each ends with an empty one. */
extern const CallKind reading_calls[], writing_calls[];

/* Without a name, as in the reply about one path. */
Hadoop__FileStatus *call_status(const Call *call, const Attr *attr, const Storage *storage);

const void *call_verdict(const Call *call, bool yes);

/* An empty reply, or NULL unless `ok`. */
const void *call_nothing(const Call *call, bool ok);
