/* The plan of a view, as it is built from the files that it covers. For mdm/views/views.c. */
#pragma once

#include "geo/raster/request.h"
#include "geo/view.h"
#include "mdm/catalog/walk.h"
#include "mdm/namespace/reads.h"

typedef struct {
    Read read; /* first, as it is what the work is given */
    const Atlas__ViewRequest *request;
    Arena *arena;
    View *view;            /* the terms of a view of records, or of a search */
    RasterRequest *raster; /* those of a view of rasters */
    GArray *grounds;       /* of Attr */
    Atlas__ViewPlan *plan;
    Attr attr;
    Attr copied;        /* for a view of one version */
    GHashTable *tables; /* GBytes -> its place among the plan's, from 1 */

    /* The policy of the last file, which most others share. */
    Policy policy;
    Atlas__Hints *hints;
    ProtobufCBinaryData packed_hints;

    /* The last chunk, and what it is part of. */
    uint64_t object;
    Atlas__ViewUnit *unit;
} Planner;

/* Both are for a Walk, whose context is the Planner. */
bool planner_may_read(const Attr *attr, void *context);
bool planner_add_file(Store *store, const Visit *visit, void *context, GError **error);

/* Makes the view's inode number and version depend on a file. */
void planner_account_for(Planner *planner, const Attr *attr, const char *name, bool denied);

uint64_t planner_mix(uint64_t hash, const char *text);
