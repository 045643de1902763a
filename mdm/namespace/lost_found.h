/* Keeping under /lost+found what has no other place, and telling the admin. */
#pragma once

#include "mdm/namespace/change.h"

/* Records something for `atlasctl status`, and logs it. */
void lost_found_report(Change *change, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Gives `attr`, which is in the catalog, a name under /lost+found that ends with `name`, and saves it.
 * Returns its path. */
const char *lost_found_directory(Change *change, Attr *attr, ProtobufCBinaryData name);

/* The same for what a delegated operation made as `name` in `dir`, where that conflicts with what others did
 * after its lease had lapsed. Makes the operation's result ESTALE, so that its client can tell the
 * application. */
void lost_found_keep(Change *change, Attr *attr, uint64_t dir, ProtobufCBinaryData name, const char *why);

/* The same for a new file with the owner, size and time of `like`, whose bytes are at `path` on `site`. No
 * other replica may have that path. */
const char *lost_found_keep_replica(Change *change, const Attr *like, uint32_t site, ProtobufCBinaryData path,
                                    ProtobufCBinaryData name);
