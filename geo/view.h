/* The name of a view, parsed. docs/views.md is the grammar. One that has been given a shape is for one
 * thread. */
#pragma once

#include "geo/box.h"

#include <stdint.h>

typedef struct View View;

/* Parses the part of a name from its first '+' on, such as "+bbox=0,0,9,9+mag=3..9.csv". The extension may be
 * absent. "+.csv" has no terms and selects every row. Fails with EINVAL, naming the term and the cause. */
View *view_parse(const char *terms, GError **error);

void view_free(View *view);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(View, view_free)

/* Whether the name ended in an extension. */
bool view_has_extension(const View *view);

/* Whether the name has the term `partial`. */
bool view_is_partial(const View *view);

/* The file that a term `within` names, counting those terms from 0, or NULL if there is no such term. */
const char *view_shape_name(const View *view, size_t index);

/* Gives that term its polygons, from shapes_read(). Until then, it lets everything through. */
bool view_set_shape(View *view, size_t index, const char *wkt, GError **error);

/* Every row that matches has a time from `min` to `max`, unless this returns false. */
bool view_times(const View *view, int64_t *min, int64_t *max);

/* The same for touching `box`, whose west is above its east if it crosses 180°. */
bool view_bounds(const View *view, GeoBox *box);

/* False only if no row in the box, which may be empty, can match. */
bool view_may_hold_box(const View *view, GeoBox box);
/* The same for rows with times from `min` to `max`. */
bool view_may_hold_times(const View *view, int64_t min, int64_t max);
