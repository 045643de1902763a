/* Small files on their way from the journal to the sites, many to a request.
 *
 * One that no site will take does not hold up the rest. It is committed as an object with no replica, so
 * that reading it fails rather than finds it empty, and waits in the cache directory, under unsent/, until a
 * site does take it. */
#pragma once

#include "client/session/journal.h"
#include "client/session/session.h"

typedef struct {
    const Record *record;
    Atlas__Update *update; /* unpacked from it */
} SmallFile;

/* Stores each of an array of SmallFile, and fills in its update's site and tag. Waits while this machine can
 * reach neither the sites nor the manager. */
void small_file_upload_send(Session *session, GArray *parcels);

/* Starts the thread that offers waiting files to the sites again. */
void small_file_upload_start_retrying(Session *session);

bool small_file_upload_is_waiting(const Session *session);
