/* What a request picks from one scene, or from a scene that is kept as several files. */
#pragma once

#include "geo/raster/outline.h"
#include "geo/raster/request.h"

/* One file. */
typedef struct {
    const char *name;
    const Scene *scene;
} Layer;

typedef struct {
    uint32_t layer; /* its place among the files */
    const Scene *scene;
    uint32_t band; /* in that file, from 0 */
} Pick;

typedef struct {
    Pick *picks;
    uint32_t count;
    const Scene *scene; /* that of the first; all share its grid and its type */
    Cutout cutout;
    Outline *outline; /* may be NULL */
} Selection;

/* Bands count through the files in the order of their names, with numbers in those taken as numbers. `shape`
 * is the WKT of the request's `within`. The layers' scenes must outlive the selection, which starts zeroed.
 * Fails with EINVAL, saying what the scene lacks. */
bool selection_make(Selection *selection, const RasterRequest *request, const Layer *layers, size_t count,
                    const char *shape, GError **error);

void selection_clear(Selection *selection);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Selection, selection_clear)

/* Of one band. */
uint64_t selection_row_bytes(const Selection *selection);
uint64_t selection_band_bytes(const Selection *selection);
