/* Uploading small files from the journal to their sites, many in one request.
 *
 * A file that no site will take does not hold up the others. It is committed as an object with no replica,
 * so that reading it fails instead of finding it empty. Its bytes wait in the cache directory, under
 * unsent/, until a site does take them. */
#pragma once

#include "client/session/journal.h"
#include "client/session/session.h"

typedef struct {
    const Record *record;
    Atlas__Update *update; /* unpacked from it */
} SmallFile;

/* Stores each of an array of SmallFile, and fills in its update's site and tag. Waits while this machine can
 * reach neither the sites nor the manager. */
void small_file_upload_send(Session *session, GArray *files);

/* Starts the thread that offers waiting files to the sites again. */
void small_file_upload_start_retrying(Session *session);

bool small_file_upload_is_waiting(const Session *session);
