/* The originals of adopted files, which their owners may go on writing where they lie. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/namespace/change.h"
#include "proto/site.pb-c.h"

/* Gives a file that has no object the new one `object`, whose only replica is `original`. The file has the
 * original's size. The caller saves it. */
void originals_attach(Store *store, Attr *attr, uint64_t object, const ReplicaInfo *original);

/* The same for a file that has objects. Their copies go, but no file of a user's does. */
void originals_replace(Store *store, Attr *attr, uint64_t object, const ReplicaInfo *original);

/* If what a site says of a replica shows that it is an original that has been written from outside, makes
 * that the file's contents and returns true. The object must be unchanged, and not open for writing. */
bool originals_follow(Change *change, const ObjectInfo *object, const ReplicaInfo *replica,
                      const Atlas__Sealed *sealed);
