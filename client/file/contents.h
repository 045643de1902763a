/* The table of the files that this client has open, as the layers above see it. Thread-safe. */
#pragma once

#include "client/types.h"

typedef struct Contents Contents;

Contents *contents_new(Client *client);

/* Puts into `attr` what has been written and not reported. Returns whether there was anything. */
bool contents_amend(Contents *contents, Attr *attr);

/* The attributes of a file that is open here, as far as this client knows. Returns false for any other. */
bool contents_get_attr(Contents *contents, uint64_t ino, Attr *attr);

/* Reports what has been written, before the file's time is set. */
bool contents_set_mtime(Contents *contents, uint64_t ino, int64_t mtime_ns, GError **error);

/* These are the OpenFileHooks of client/session/lease_stream.h. */
void contents_reclaim(void *context, bool locks_lost);
void contents_await_closes(void *context);
bool contents_any_held(void *context);

/* Reports what has been written to the files that are open in a station's homes. */
void contents_commit_homes(Contents *contents);

/* Reports what can be, before the session ends. */
void contents_stop(Contents *contents);
