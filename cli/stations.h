/* The stations that are mounted on this machine, which can say how they are without the manager. */
#pragma once

#include "cli/command.h"

typedef struct {
    const char *mount_point;
    const Atlas__StationStatus *status;
} LocalStation;

/* Those of the invocation's federation, in its arena. A mount that does not answer at once is left out. */
LocalStation *stations_find_local(Invocation *invocation, size_t *count);

void stations_print(const LocalStation *stations, size_t count);
json_t *stations_json(const LocalStation *stations, size_t count);
