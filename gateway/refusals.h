/* How an error is told to a caller: as an HTTP status, and as the Java class that Hadoop's clients expect. */
#pragma once

#include <glib.h>

typedef struct {
    int code;
    unsigned status;
    const char *exception;
} Refusal;

const Refusal *refusal_of(const GError *error);
