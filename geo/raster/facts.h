/* What users are told of a scene: Table I of the HPGFS paper. */
#pragma once

#include "geo/raster/scene.h"
#include "geo/view.h"

/* When it was taken: by its metadata, else by a date in its file's name, else when the file says that it was
 * made. TIME_NONE if none of them tells. */
int64_t facts_time(const Scene *scene, const char *name);

/* Whether the scene's box and time meet the view's terms about place and time. */
bool facts_match(const Scene *scene, const char *name, const View *view);

/* An object with the facts that are known. */
json_t *facts_list(const Scene *scene, const char *name);

/* Whether any scene could have a fact of that name. */
bool facts_include(const char *key);

/* A string as it is, and anything else as JSON. The caller frees it. */
char *facts_text(const json_t *fact);
