/* Files that lost their last name under a `trash` policy. They keep their inode and their replicas until
 * their time is up, and then go as any nameless file does (mdm/integrity/reaper.h). */
#pragma once

#include "mdm/namespace/change.h"

/* Call before `attr` loses the name `name` in `dir`. */
void trash_consider(Change *change, uint64_t dir, ProtobufCBinaryData name, const Attr *attr);

/* Lets go of some of those whose time is up. */
void trash_expire(Catalog *catalog);
