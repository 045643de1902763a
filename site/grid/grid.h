/* A NetCDF or HDF5 file as rows, one for each cell. Only atlas-organize-grid links this, and it ends soon
 * after: whatever is allocated lives in one arena. */
#pragma once

#include "base/arena.h"
#include "geo/cf_time.h"
#include "geo/records/table.h"

#include <netcdf.h>

#define GRID_MAX_AXES 8
#define GRID_REMEDY "or leave the file out with the policy key ignore"

/* Plain HDF5 does not say which dimensions are the same, so there they are told apart by length. */
typedef struct {
    int64_t key;
    size_t length;
} GridAxis;

typedef struct {
    size_t count;
    GridAxis axes[GRID_MAX_AXES];
} GridShape;

typedef struct {
    int group, id;
    const char *path, *name; /* "/NS/Latitude", and its last part */
    nc_type type;
    bool is_text; /* characters or strings */
    GridShape shape;
    size_t text_length; /* Of characters: that of the last dimension, which is not in the shape. */
    bool is_coordinate; /* It is named as its one dimension is. */
} Variable;

/* The place of an axis in a shape, or -1. */
int shape_find(const GridShape *shape, int64_t key);
bool shape_contains(const GridShape *outer, const GridShape *inner);

/* Every variable of numbers or text, in every group, as Variable. */
bool variables_list(int file, GArray *variables, Arena *arena, GError **error);

/* A text attribute, or NULL. */
const char *variable_text(const Variable *variable, const char *attribute, Arena *arena);

/* Reads up to `most` numbers of an attribute, and returns how many. */
size_t variable_numbers(const Variable *variable, const char *attribute, double *numbers, size_t most);

/* Fails with EINVAL unless the library's `status` is success. */
bool grid_check(int status, const char *what, GError **error);

enum {
    TIME_PARTS = 7 /* year to millisecond */
};

typedef struct {
    GridShape shape;
    const Variable *lat, *lon, *time;
    const Variable *time_parts[TIME_PARTS]; /* In place of `time`; those that the file lacks are NULL. */
    GPtrArray *others;                      /* The remaining columns. */
    GString *remark;
} GridLayout;

/* Chooses the cells and the columns. The caller gives `others` and `remark`. Fails with EINVAL rather than
 * guess. */
bool layout_choose(const GArray *variables, const TableHints *hints, GridLayout *layout, Arena *arena,
                   GError **error);

/* The values of one variable over a slab of the cells, unpacked as its attributes say. */
typedef struct Values Values;

Values *values_new(const Variable *variable, const GridShape *cells, Arena *arena);
void values_free(Values *values);

/* Has them written as times. Fails with EINVAL if the units cannot be read. */
bool values_use_clock(Values *values, Arena *arena, GError **error);

/* `start` and `count` have an element for each axis of the cells. */
bool values_load(Values *values, const size_t *start, const size_t *count, GError **error);

/* `index` counts from the start of the slab. A missing value is NaN, or a blank field. */
double values_number(const Values *values, const size_t *index);
void values_append(Values *values, const size_t *index, GString *out);

/* Writes the file to `out` as Input.render_grid gives it. `allow` is told how many values that will be. */
bool grid_render(void *image, size_t size, const TableHints *hints, void (*allow)(uint64_t values), int out,
                 GError **error);
