/* What was detected about one file of records: its form, encoding, separator and header, and the columns and
 * spellings of position and time. A Table never changes, so threads may share it. It describes the bytes it
 * was detected in: detect again after the file changes. */
#pragma once

#include "geo/records/feed.h"

#include <jansson.h>

typedef struct Table Table;

/* The policy keys of the same names. NULL or "" leaves one to detection. */
typedef struct {
    const char *lat, *lon, *time, *time_format, *geometry, *encoding, *variables;
} TableHints;

/* The first `size` bytes of a file, which are read with pread. */
typedef struct Input Input;
struct Input {
    int fd;
    uint64_t size;
    const char *name; /* Its base name, which only tells a document from a table that cannot be read. */
    TableHints hints;
    /* Gives a NetCDF or HDF5 file as text: a line with the numbers of the latitude, longitude and time
     * columns, from 1 or 0 for none, and a remark; and then CSV with a header. Without this, such files are
     * refused. */
    Feed *(*render_grid)(const Input *input);
};

/* Fails with
 *   ENODATA  if the file is not a table and hides no rows (empty, prose, an image): skip it;
 *   EINVAL   if it holds records that cannot be read without guessing. The message names the cause and the
 *            policy key that decides it;
 *   or the error of a read. */
Table *table_detect(const Input *input, GError **error);

/* The file's text from `start` to `end`, as delimited rows in UTF-8. Both arguments must outlive the feed. */
Feed *table_read(const Table *table, const Input *input, uint64_t start, uint64_t end);

/* The table as versioned bytes, the same on every machine. */
GBytes *table_save(const Table *table);

/* The reverse of table_save(). Fails with EBADMSG if the bytes are damaged, ENOTSUP if they are newer. */
Table *table_load(const void *data, size_t size, GError **error);

/* What was detected, for people. The caller owns the object. */
json_t *table_describe(const Table *table);

void table_free(Table *table);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Table, table_free)
