/* The findings of `atlasctl doctor`. */
#pragma once

#include "cli/command.h"

typedef enum {
    FINDING_OK,
    FINDING_WARNING, /* it works, but worse than it could, or not for long */
    FINDING_PROBLEM
} Severity;

extern const char *const SEVERITY_NAMES[];

/* Adds to a JSON array. The text of one that is not ok ends with what to do. */
void doctor_note(json_t *findings, Severity severity, const char *check, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* Whether this machine can mount, and how fast. */
void doctor_check_machine(json_t *findings);

void doctor_check_federation(json_t *findings, Invocation *invocation);
