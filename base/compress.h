/* Whole files and buffers through zstd. A file goes from the start of one descriptor to the position of
 * another. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Writes one frame, with a checksum. */
bool compress_file(int from, int to, GError **error);

/* Fails with EBADMSG for anything but one whole frame that matches its checksum. */
bool decompress_file(int from, int to, GError **error);

/* The same in memory. Decompressing also fails, with EMSGSIZE, if there would be more than `most` bytes. */
GBytes *compress_bytes(GBytes *bytes);
GBytes *decompress_bytes(const void *data, size_t size, size_t most, GError **error);
