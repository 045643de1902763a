/* Whole files through zstd, from the start of one descriptor to the position of another. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Writes one frame, with a checksum. */
bool compress_file(int from, int to, GError **error);

/* Fails with EBADMSG for anything but one whole frame that matches its checksum. */
bool decompress_file(int from, int to, GError **error);
