/* Paths of tick marks, after Galileo: a row's cell, time and indexed columns, each cut down to the tick that
 * it lies in. A path stands for all the rows that it could have come from, so coarser ticks only ever stand
 * for more. */
#pragma once

#include "geo/records/codec.h"
#include "geo/view.h"

#define PATH_MAX_FEATURES 8
#define FEATURE_NAME_BYTES 64
/* The tick of a cell is the start of its geohash: this many bits, less the feature's shift. */
#define FEATURE_CELL_BITS 30

#define MAX_TICK (1 << 30)  /* Either way, and not included. */
#define TICK_NONE INT32_MIN /* The row has no such value. */
#define TICK_ANY (INT32_MIN + 1)

/* The values are stored. */
typedef enum {
    FEATURE_CELL = 0,
    FEATURE_TIME = 1, /* in microseconds */
    FEATURE_COLUMN = 2,
} FeatureKind;

/* A tick is `unit` times 2 to the power of `shift` wide. */
typedef struct {
    FeatureKind kind;
    int shift;
    double unit;
    char name[FEATURE_NAME_BYTES]; /* "cell", "time", or that of a column, folded */
} Feature;

typedef struct {
    int32_t ticks[PATH_MAX_FEATURES]; /* 0 past the last feature */
} Path;

typedef struct {
    uint64_t scope; /* What the rows belong to, such as a directory; 0 for anything. */
    size_t count;
    Feature features[PATH_MAX_FEATURES];
} PathLayout;

typedef struct {
    PathLayout layout;
    GArray *paths;
} PathSet;

/* The number of the tick that a value lies in. It never falls as the value rises. */
double feature_position(const Feature *feature, double value);

/* The same in a path: NaN gives TICK_NONE, and a value that is too far out TICK_ANY. */
int32_t feature_tick(const Feature *feature, double value);

PathSet *paths_new(const PathLayout *layout);
void paths_free(PathSet *set);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(PathSet, paths_free)

void paths_drop_repeats(PathSet *set);

/* Doubles a feature's ticks, `steps` times. */
void paths_widen(PathSet *set, size_t feature, int steps);

/* Widens a feature's ticks until about `most` of them are in use, or two. */
void paths_limit_ticks(PathSet *set, size_t feature, size_t most);

/* Widens the feature with the most ticks in use or, if none can be, drops the last. Repeats until there are
 * at most `most` paths. There must be a feature. */
void paths_coarsen(PathSet *set, size_t most);

int paths_compare(const void *path, const void *other);

/* The bytes: docs/chunk-format.md gives them. The paths must be in order, and have no repeats. */
void paths_encode_layout(const PathLayout *layout, GString *out);
void paths_encode(const PathSet *set, GString *out);

typedef struct {
    PathLayout layout;
    Path path;
    size_t level; /* The first in which it differs from the one before. */
    Decoder in;   /* After the last path, decode_finished() tells whether all was well. */
    uint64_t left;
    bool started;
    int64_t bases[PATH_MAX_FEATURES];
    uint64_t codes[PATH_MAX_FEATURES];
} PathCursor;

void paths_open(PathCursor *cursor, Span layout, Span paths);
bool paths_next(PathCursor *cursor);

/* False only if no row of any path that the cursor has left can match. */
bool paths_may_hold(PathCursor *cursor, const View *view);
