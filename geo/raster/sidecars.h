/* The files that GDAL looks for beside a raster, by their names. */
#pragma once

#include <stdbool.h>

#define SIDECAR_MAX_BYTES (1 << 20)
#define SIDECAR_MAX_COUNT 8

/* Whether it is one, and so no scene of its own. */
bool sidecars_include(const char *name);

/* Whether it is one that says how to read a raster, where that lies, or who took it. */
bool sidecars_describe(const char *name);

/* What the names of a raster's own start with, up to and with a dot. The caller frees it. */
char *sidecars_prefix(const char *name);

/* The name of the metadata that the bands of a Landsat scene share, or NULL. The caller frees it. */
char *sidecars_shared(const char *name);
