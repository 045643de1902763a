/* The way from a client to its station, if it has one. Thread-safe.
 *
 * A mount that was started with `-o home=SITE` asks its station (station/station.h) before the manager. The
 * station answers for what lies in its homes, and for the directories on the way to them. Such a client takes
 * no leases and has no journal of its own. For any other client, the functions here go to the manager. */
#pragma once

#include "client/session/session.h"

/* The first three return false, having done nothing, for what is not the station's to answer. */
struct StationCalls {
    void *station;
    /* Sets `*result`, or NULL and the error. With `held`, the file is open at the station. */
    bool (*carry_out)(void *station, Atlas__Op *op, bool held, const Atlas__Result **result, Arena *arena,
                      GError **error);
    /* The same for a call of Lookup, GetAttr, List, GetXattrs or PlanView. */
    bool (*read)(void *station, const char *method, const void *request, void **reply, Arena *arena,
                 GError **error);
    /* The same for the number of a new inode in `dir`, which is 0 on failure. */
    bool (*new_id)(void *station, uint64_t dir, uint64_t *id, GError **error);

    /* Makes every operation so far survive a power cut. */
    bool (*sync)(void *station, GError **error);
    /* Frees the space of removed files, and says whether there was any. */
    bool (*reclaim)(void *station);
    /* Is shown attributes that have come from the manager. */
    void (*observe)(void *station, const Atlas__Attr *attr);
    /* With `test_link`, it may take a second. */
    Atlas__StationStatus *(*describe)(void *station, bool test_link, Arena *arena);
};

/* The extended attribute of a station's mount point that holds a packed StationStatus. */
#define STATION_XATTR "system.atlas.station"

/* How long the kernel may keep what a station has answered. */
#define HOME_VALID_US (100 * MILLISECOND_US)

/* As batcher_call(). `*at_home` says whether the operation is on a file that is open at the station, and is
 * set to whether the station has carried it out. */
const Atlas__Result *home_or_call(Session *session, Atlas__Op *op, bool *at_home, Arena *arena,
                                  GError **error);

/* As batcher_post(), for a file that is open at the station or not. The first gives 0. */
uint64_t home_or_post(Session *session, Atlas__Op *op, bool at_home);

/* As the station's own call, but false for any other client. */
bool home_read(Session *session, const char *method, const void *request, void **reply, Arena *arena,
               GError **error);

/* As session_read(). */
void *home_or_read(Session *session, const char *method, const void *request, Arena *arena, GError **error);

/* As session_new_id(), for an inode in `dir`. */
uint64_t home_or_new_id(Session *session, uint64_t dir, GError **error);

/* As batcher_sync(). */
bool home_or_sync(Session *session, GError **error);

void home_observe(Session *session, const Atlas__Attr *attr);
