/* Running atlas-organize or one of its siblings, so that a file that crashes a library or exhausts it fails
 * alone. Its standard input is its request, and HELPER_TABLE_FD is the file.
 *
 *   atlas-organize ROOT FEDERATION SITE   takes an OrganizeRequest, and prints an Organized
 *   atlas-organize-grid                   takes Hints, and prints a grid as text
 *   atlas-organize-raster                 takes RasterOrders: see site/raster/reader.h
 *
 * If it exits with another status than 0, its error output says why. */
#pragma once

#include "base/root.h"
#include "geo/records/table.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

#define HELPER_TABLE_FD 3
#define HELPER_SCRATCH_FD 4
/* The statuses that the file itself causes: it cannot be read, or is of another kind. */
#define HELPER_EXIT_REFUSED 3
#define HELPER_EXIT_FOREIGN 4

typedef struct {
    GPid pid; /* 0 unless it runs */
    int error_output;
    int output; /* the end of a pipe */
} Helper;

#define HELPER_INIT ((Helper){.error_output = -1, .output = -1})

/* Starts the sibling program `argv[0]`, which ends with the calling thread. `scratch` may be -1. */
bool helper_start(Helper *helper, const char **argv, const void *request, int file, int scratch,
                  GError **error);

/* Call at the end of its output. Fails with EINVAL or ENODATA if the file, read as a `kind`, is the cause. */
bool helper_finish(Helper *helper, const char *kind, GError **error);

void helper_clear(Helper *helper);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Helper, helper_clear)

Atlas__Organized *helper_organize(const Root *root, const Atlas__OrganizeRequest *request, int table,
                                  Arena *arena, GError **error);

/* An Input.render_grid. */
Feed *helper_render_grid(const Input *input);
