/* The sending end of the direct channel, and the frames that cross it. Numbers are little-endian.
 *
 *   0   4  the range's index in the request
 *   4   4  kind
 *   8   8  DATA and SAME: where the bytes belong. END: the object's size. FAILED: an errno value
 *   16  8  DATA: how many bytes follow. SAME: how many the receiver has already. Otherwise 0
 *
 * Each range ends with END or FAILED. Holes are not sent, and SAME stands for blocks whose hashes the request
 * gave. Ranges come in the order that they lie on the disk. */
#pragma once

#include "dcm/http.h"
#include "dcm/object.h"

#define ROUTE_EXPORT "/v1/export"

enum {
    MAX_EXPORT_RANGES = 256
};

typedef enum {
    FRAME_DATA,
    FRAME_END,
    FRAME_FAILED,
    FRAME_SAME
} FrameKind;

typedef struct {
    uint32_t range, kind;
    uint64_t offset, length;
} Frame;

/* Takes a reply apart, however it is cut up. Start it zeroed but for the first four members. */
typedef struct {
    size_t range_count;
    /* Called for each piece of data, with its own offset and length, and for each other frame. */
    bool (*take)(const Frame *frame, const void *data, void *context, GError **error);
    void *context;
    bool expects_same; /* the request gave hashes */
    Frame frame;
    size_t header_bytes;
} FrameReader;

/* An HttpCall's `receive`, whose context is a FrameReader. Fails with EPROTO. */
bool copy_read(const void *data, size_t size, void *context, GError **error);

bool route_export(const Root *root, HttpExchange *exchange, GError **error);
