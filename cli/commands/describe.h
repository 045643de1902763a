/* What is known of the files below a path, for the commands that show or use it. */
#pragma once

#include "cli/command.h"
#include "client/views/views.h"
#include "geo/raster/scene.h"
#include "geo/records/summary.h"

/* In the invocation's arena. */
typedef struct {
    const Atlas__ViewPlan *plan;
    const bool *unorganized; /* for each of its files */
    const char *dir;         /* that their paths start from */
    bool of_tree;
} Described;

bool describe_path(Invocation *invocation, const char *given, Description how, Described *described,
                   GError **error);

bool describe_is_raster(const Atlas__ViewFile *file);

/* Of a raster that has no code. */
Scene *describe_scene(const Atlas__ViewPlan *plan, const Atlas__ViewFile *file, GError **error);

/* Of all the rows of a table. */
Segment describe_total(const Atlas__ViewFile *file);

json_t *describe_time(int64_t time_us);
