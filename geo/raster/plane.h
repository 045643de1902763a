/* One band of one brick as it is stored and sent: each word less the one above it, folded so that small
 * differences have zero high bytes, split into a run for each byte of a word, and given to zstd.
 *
 * On a pipe or a link, each comes after a PlaneHead, in little-endian. */
#pragma once

#include "base/io.h"
#include "geo/raster/bricking.h"

#define PLANE_MAX_PACKED_BYTES (4 * MIB)

typedef struct {
    uint32_t plane;
    uint32_t size;  /* 0 if it could not be read */
    uint32_t check; /* of the bytes and the number; or else an errno value */
} PlaneHead;

/* In place of a number: the bytes say why the stream ends early, and the check is an errno value. */
#define PLANE_ERROR UINT32_MAX

PlaneHead plane_head(uint32_t plane, Span packed);

/* Buffers for one thread. What it returns lasts until its next call. */
typedef struct PlaneCodec PlaneCodec;

PlaneCodec *plane_codec_new(void);
void plane_codec_free(PlaneCodec *codec);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(PlaneCodec, plane_codec_free)

Span plane_pack(PlaneCodec *codec, const Scene *scene, const Bricking *bricking, const void *pixels);

/* Fails with EBADMSG. */
const uint8_t *plane_unpack(PlaneCodec *codec, const Scene *scene, const Bricking *bricking,
                            const PlaneHead *head, const void *packed, GError **error);

/* Takes a stream of planes apart, however it is cut up. Start it zeroed but for the first two members. */
typedef struct {
    bool (*take)(const PlaneHead *head, const void *packed, void *context, GError **error);
    void *context;
    PlaneHead head;
    size_t filled; /* of the head and what follows */
    uint8_t *packed;
} PlaneStream;

/* A ByteSink, whose context is a PlaneStream. Fails with EBADMSG. */
bool plane_stream_take(const void *data, size_t size, void *context, GError **error);
void plane_stream_clear(PlaneStream *stream);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(PlaneStream, plane_stream_clear)
