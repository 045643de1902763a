/* What a view is read from, step by step and in the order of its rows. */
#pragma once

#include "dcm/http.h"
#include "geo/records/output.h"
#include "proto/manager.pb-c.h"

/* Whoever gathers a view: a client, or a site. The functions are called on several threads. */
typedef struct {
    /* `call` has its route, its request and, unless there is a `reply_type`, its receiver. Returns NULL on
     * failure, and otherwise the reply if there is one. */
    const void *(*post)(void *context, uint32_t site, HttpCall call,
                        const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error);
    bool (*is_on_loopback)(void *context, uint32_t site);
    /* Appends the file that an item of the plan's shapes stands for, or its first `most` bytes. */
    bool (*read_shape)(void *context, uint64_t shape, size_t most, GString *bytes, GError **error);
    void *context;
    const char *scratch_directory;
} ViewHost;

typedef struct {
    Atlas__ViewFile *file;
    const Table *table; /* NULL for a file that is left out */
    ProtobufCBinaryData saved_table;
    GError *error;
} ViewSource;

/* The chunks of one segment or, if there are none, a range of the file to scan. */
typedef struct {
    ViewSource *source;
    Atlas__ChunkPlace **chunks;
    size_t chunk_count;
    uint64_t start, end, line;
} ViewStep;

/* Whether each of its chunks has a site to be read from. */
bool view_step_is_in_reach(const ViewStep *step);

typedef struct {
    const ViewHost *host;
    Atlas__ViewPlan *plan;
    Arena *arena;
    View *view;
    ProtobufCBinaryData *shapes; /* in WKT, one for each of the plan's */
    GHashTable *tables;          /* GBytes -> Table */
    ViewSource *sources;         /* one for each of the plan's files */
    GArray *steps;
    Output *output;
    ProtobufCBinaryData saved_output;
} ViewSteps;

/* Reads the terms and the shapes. The host must outlive the steps. */
bool view_steps_init(ViewSteps *steps, const ViewHost *host, Atlas__ViewPlan *plan, Arena *arena,
                     GError **error);

/* Finds every file's table, and its steps. A file that has no table that it can use gets an error instead. */
void view_steps_list(ViewSteps *steps);

/* Sets the output, from the files that have a table. */
bool view_steps_choose_output(ViewSteps *steps, GError **error);

void view_steps_clear(ViewSteps *steps);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(ViewSteps, view_steps_clear)

/* Asks their sites about the plan's files that are not organised, and fills in their table or their code.
 * Each gets the earlier segments that still hold and, with `count`, the rest. Returns which were asked about.
 */
const bool *view_survey(const ViewHost *host, Atlas__ViewPlan *plan, bool count, Arena *arena);

/* The polygons of an item of a plan's shapes, in WKT. The caller frees them. */
char *view_read_shape(const ViewHost *host, uint64_t shape, GError **error);
