/* Views: files that hold the rows of a place and a time, or a window of a raster.
 *
 * For rows, the manager says which chunks can match, each site filters its own, and the answer is gathered in
 * a nameless file, since a view has an exact size. A window's size is known beforehand, so its pixels are
 * fetched when they are read. */
#pragma once

#include "client/namespace/names.h"
#include "client/raster/plans.h"

/* Set in every view's version and id, so that neither is ever an inode's number. */
#define VIEW_BIT ((uint64_t)1 << 63)

/* A view that has been looked up. It is reference-counted, and changes only by being written. */
typedef struct {
    uint64_t version; /* the same for the same bytes */
    uint64_t id;      /* the version; but one that can be written has a new id at each lookup */
    Attr attr;
    /* One of these holds the bytes: a nameless file, or else -1 and a window. */
    int file;
    struct Window *window;
    GArray *marks;  /* for client/views/view_parts.h; may be NULL */
    uint64_t steps; /* the same for the same steps */
} ViewResult;

/* Whether a name that does not exist could be a view. */
bool views_could_be(const char *name);

/* Fails with ENOENT if the name is no view, EINVAL if it is malformed or covers a table that cannot be read,
 * EACCES if the caller may not read a file that it covers, and EIO if one cannot be reached. */
ViewResult *views_open(Client *client, uint64_t dir, const char *name, const Caller *caller, GError **error);

/* Whether the name is that of a view. */
bool views_exists(Client *client, uint64_t dir, const char *name);

/* The plan of a view, in `arena`. Adds to `costs`. Sites read the directories of their chunks, and no rows.
 */
Atlas__ViewPlan *views_explain(Client *client, uint64_t dir, const char *name, const Caller *caller,
                               GArray *costs, Arena *arena, GError **error);

typedef struct {
    const char *find; /* terms about place and time, to leave out most of what cannot meet them; or NULL */
    bool as_rasters;  /* whatever their layout */
} Description;

/* A plan with every file at or below `name`, or `dir` if that is empty, each with its code or its table and
 * segments. `*unorganized` says of each whether it had to be read for that. */
Atlas__ViewPlan *views_describe(Client *client, uint64_t dir, const char *name, const Caller *caller,
                                Description how, const bool **unorganized, Arena *arena, GError **error);

/* One that was opened lately or is still in use, or NULL. */
ViewResult *views_find(Client *client, uint64_t id);

/* Returns fewer than `size` bytes only at the end. A window fails with ESTALE if its scene has changed. */
ssize_t view_result_read(const ViewResult *view, void *buffer, size_t size, uint64_t offset, GError **error);

/* For reading without a copy. */
bool view_result_lend(const ViewResult *view, uint64_t offset, size_t size, Borrower borrow, void *context,
                      GError **error);

/* A new descriptor of a nameless file with all of its bytes, or -1. */
int view_result_open_whole(const ViewResult *view, GError **error);

/* Its attributes, with the size of what has been written to it. */
Attr view_result_attr(const ViewResult *view);

/* As places_of_file(): where most of its rows were read. It has no stretches if that is not known. */
GArray *view_result_places(const ViewResult *view);

void view_result_unref(ViewResult *view);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ViewResult, view_result_unref)

/* Lasts as long as the process. */
const char *views_site_name(Client *client, uint32_t site);
