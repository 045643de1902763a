/* Gathering the bytes of a view. */
#pragma once

#include "dcm/view/steps.h"

/* Where the rows of a step start, and the site that has most of what they were read from. */
typedef struct {
    uint64_t offset;
    uint32_t step, site;
} ViewMark;

typedef struct {
    int fd; /* an empty file */
    uint64_t size;
    uint64_t version; /* is changed if `partial` leaves out a file that might be read another time */
    /* If not NULL, gets a mark for each run of steps and one for the end of the last, or none if the rows of
     * a step would be other bytes without those before them. */
    GArray *marks;
} ViewText;

/* `avoid` gets the sites of files that could not be read. */
bool view_write(ViewSteps *steps, ViewText *text, GArray *avoid, GError **error);
