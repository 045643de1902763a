/* What the fuzz targets share. scripts/fuzz.mk says how they are found and run. */
#pragma once

#include "base/error.h"
#include "base/io.h"

#include <string.h>
#include <sys/mman.h>

/* Each target defines this, returns 0, and aborts where a promise is broken. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The input as far as its first NUL, in a block with no room to spare. The caller frees it. */
static inline char *fuzz_text(const uint8_t *data, size_t size)
{
    return g_strndup((const char *)data, strnlen((const char *)data, size));
}

/* Removes the first line from the input and returns it as fuzz_text() does. */
static inline char *fuzz_take_line(const uint8_t **data, size_t *size)
{
    const uint8_t *end = memchr(*data, '\n', *size);
    size_t length = end ? (size_t)(end - *data) : *size;
    char *line = fuzz_text(*data, length);
    length += end != NULL;
    *data += length;
    *size -= length;
    return line;
}

static inline int fuzz_file(const void *data, size_t size)
{
    int fd = memfd_create("fuzz", MFD_CLOEXEC);
    g_assert_true(fd >= 0 && io_write(fd, data, size, NULL));
    return fd;
}

/* NULL if the input is none. */
static inline GKeyFile *fuzz_key_file(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    g_autoptr(GKeyFile) file = g_key_file_new();
    return g_key_file_load_from_data(file, text, (gsize)-1, G_KEY_FILE_NONE, NULL) ? g_steal_pointer(&file)
                                                                                   : NULL;
}

/* A path for an open file. The caller frees it. */
static inline char *fuzz_path(int fd)
{
    return g_strdup_printf("/proc/self/fd/%d", fd);
}

/* A call sets its error if and only if it fails, and then to one of two codes. Clears the error, and returns
 * `ok`. */
static inline bool fuzz_outcome(bool ok, GError **error, int code, int other_code)
{
    if (ok || !(error_is(*error, code) || error_is(*error, other_code)))
        g_assert_no_error(*error);
    g_assert_true(ok == !*error);
    g_clear_error(error);
    return ok;
}
