/* Reading rasters where they lie. GDAL runs in a process that can write nothing, and what that prints is
 * checked and stored here. */
#pragma once

#include "dcm/parts.h"
#include "proto/site.pb-c.h"

/* Whether the file is to be read as a raster. `source` may be NULL. */
bool scenes_want(const Atlas__TableSource *source);

/* Describes it and, unless `directory` is NULL, writes its runs of bricks there and syncs them. What is wrong
 * with the file itself is in the result. */
Atlas__Organized *scenes_survey(SiteAccess *site_access, const Atlas__TableSource *source,
                                const char *directory, Arena *arena, GError **error);

bool route_cut(SiteAccess *site_access, HttpExchange *exchange, GError **error);
