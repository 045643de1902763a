/* Asking sites about replicas, and recording what they say. Thread-safe.
 *
 * Sealing syncs a closed object and gives it its checksum. A replica that is missing, or has another size or
 * checksum, is marked as damaged and no longer served; one that is right again comes back. So is one whose
 * site has failed to sync it. If that object had no checksum yet, nothing can show that it is right again, so
 * it stays damaged until it is written anew or accepted. */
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
