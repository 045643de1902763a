/* Checking replicas: asking their sites about them, and recording the answers. Thread-safe.
 *
 * A check has one of three modes. Sealing syncs a closed object and gives it its checksum. A stat compares
 * the replica's size and time with the catalog. Verifying reads it and compares its checksum.
 *
 * A replica is marked as damaged, and is no longer served, if it is missing, has another size or checksum, or
 * if its site has failed to sync it. It is served again if a later check finds it right. If the failed sync
 * came before the object had a checksum, nothing can show that it is right, so it stays damaged until the
 * file is written anew or an admin accepts it. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/core/manager.h"
#include "proto/site.pb-c.h"

#define CHECK_SEAL ATLAS__SEAL_REQUEST__MODE__SEAL
/* Only a replica whose time has changed is read. */
#define CHECK_STAT ATLAS__SEAL_REQUEST__MODE__STAT
#define CHECK_VERIFY ATLAS__SEAL_REQUEST__MODE__VERIFY

typedef struct {
    ObjectInfo object;
    ReplicaInfo replica;
    Atlas__SealRequest__Mode mode; /* to verify an object that is not sealed is to seal it */
    /* EBADMSG if it is damaged, ESTALE if it is an adopted file that has been changed from outside, ETXTBSY
     * if it is being written, or why it could not be looked at. */
    GError *error;
    bool lost_writes; /* the damage is that a sync of it has failed */
} ReplicaCheck;

/* An array of ReplicaCheck. */
GArray *replica_checks_new(void);
void replica_checks_add(GArray *checks, const ObjectInfo *object, const ReplicaInfo *replica,
                        Atlas__SealRequest__Mode mode);
/* Its live replicas and its damaged ones. */
void replica_checks_add_all(GArray *checks, const ObjectInfo *object, Atlas__SealRequest__Mode mode);

/* Each site reads at most `rate` bytes a second, unless that is 0. */
void replica_checks_run(Manager *manager, GArray *checks, double rate);

/* What a site is to note of a replica of `object`. */
Atlas__Label *replica_checks_label(Store *store, const ObjectInfo *object, uint32_t tag, Arena *arena);
