/* How a federation's backlog is shown. */
#pragma once

#include "proto/manager.pb-c.h"

#include <jansson.h>

/* Its bytes and age, to follow a count of its objects; or "" if there is none. */
const char *backlog_summary(const Atlas__FederationStatus *status);

json_t *backlog_json(const Atlas__FederationStatus *status);
void backlog_print(const Atlas__FederationStatus *status);
