/* Compression of the direct channel.
 *
 * A compressed reply is one stream of zstd around all of its frames, so many small objects share one context.
 * It can be told from a plain reply by its first four bytes, which are no range's index. An agent that does
 * not compress can therefore still be asked to. */
#pragma once

#include "dcm/copy_sender.h"

/* Has what the exchange's producer gives compressed. */
void copy_compress(HttpExchange *exchange);

/* Hands a reply to `reader`, decompressed if need be. */
typedef struct CopyDecompressor CopyDecompressor;

CopyDecompressor *copy_decompressor_new(FrameReader *reader);
void copy_decompressor_free(CopyDecompressor *decompressor);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(CopyDecompressor, copy_decompressor_free)

/* An HttpCall's `receive`, whose context is a CopyDecompressor. Fails with EPROTO. */
bool copy_decompress(const void *data, size_t size, void *context, GError **error);

/* Whether to ask the site for compression. It pays unless data last came from there so fast that the
 * processor, and not the link, might set the pace. Thread-safe. */
bool copy_compression_pays(const char *site);

/* Notes that one connection took this long to bring so many bytes of objects. Thread-safe. */
void copy_note_speed(const char *site, uint64_t bytes, int64_t elapsed_us);
