/* What the clients did and saw, and what happened to them, and the check of that against the model.
 *
 * An area is a directory tree that no operation leaves, so each is checked by itself. Clients are numbered
 * from 0. */
#pragma once

#include "test/simulation/model.h"

#include <limits.h>
#include <stdbool.h>

#define NO_CLIENT UINT_MAX

/* An operation from its call to its return. */
typedef struct {
    unsigned client, area;
    Op op;
    int64_t called_us, returned_us;
} Call;

void history_start(void);

/* The client calls `op` now. It stays UNANSWERED until the caller fills in its outcome. */
Call *history_call(unsigned client, unsigned area, const Op *op);
void history_return(Call *call);

/* A sync that was called at `called_us` has succeeded now. */
void history_note_sync(unsigned client, int64_t called_us);

/* The manager may have ended the client's leases from this time on. */
void history_note_lapse(unsigned client, int64_t time_us);

/* The client dies now, and its calls return. */
void history_note_crash(unsigned client, bool power_cut);

/* A power cut takes commits that the manager had not synced, and so had not answered. */
void history_note_lost_commits(void);

typedef struct {
    unsigned calls, checked;
    bool conflicts; /* a client was away with unsent changes where others also make some */
} Verdict;

/* Fails the run unless the calls in the area `number` agree with the model, and otherwise adds to `*verdict`.
 * If the area is a home, `station` is its station. */
void history_check(unsigned number, unsigned station, Verdict *verdict);
