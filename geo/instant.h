/* Dates and times in their usual spellings, read without a format. One with no zone is UTC; a date alone is
 * its first instant. */
#pragma once

#include "geo/calendar.h"

/* How to read 01/02/2024. The values are stored. */
typedef enum {
    ORDER_UNKNOWN = 0,
    ORDER_DAY_FIRST = 1,
    ORDER_MONTH_FIRST = 2,
} DateOrder;

typedef enum {
    INSTANT_OK,
    INSTANT_NONE,      /* Not a time. */
    INSTANT_AMBIGUOUS, /* Day and month could be either way round, and the order is unknown. */
    INSTANT_CONTRARY,  /* A date only if day and month stand in the other order. */
    INSTANT_ZONE, /* A time in a zone that is given by a name that is not known or not unique, such as CST. */
} InstantResult;

typedef struct {
    int64_t time;
    bool has_clock;
    DateOrder proves; /* The order of day and month, if only one makes this a date. */
} Instant;

/* Reads all of `text`. `*instant` is whole only after INSTANT_OK. */
InstantResult instant_parse(Span text, DateOrder order, Instant *instant);
