/* Part of a view that another client has gathered whole, so that a client beside a site can make a range of
 * it from that site's chunks and leave the other sites alone. Thread-safe.
 *
 * A view is written step by step (dcm/view/steps.h). The same version, cut into the same steps, has the same
 * bytes for each of them whoever asks. */
#pragma once

#include "client/views/views.h"

typedef struct {
    uint64_t version, steps; /* of the whole view */
    uint32_t first, end;     /* its steps */
    uint64_t offset, size;   /* their bytes. The header goes with the first step. */
} ViewPart;

/* The fewest steps that have these bytes. Returns false if the view cannot be made in parts. */
bool view_parts_find(const ViewResult *view, uint64_t offset, uint64_t size, ViewPart *part);

/* Gathers a part, whose bytes are then at `*start` in the view. Returns NULL if the view has changed or has
 * been cut otherwise, and for any failure: then open the view. */
ViewResult *view_parts_open(Client *client, uint64_t dir, const char *name, const Caller *caller,
                            const ViewPart *part, uint64_t *start);

/* For client/views/views.c. */
uint64_t view_parts_digest(const ViewSteps *steps);
