/* What is known of the files below a path, for the commands that show or use it. */
#pragma once

#include "cli/command.h"
#include "geo/raster/scene.h"

/* In the invocation's arena. */
typedef struct {
    const Atlas__ViewPlan *plan;
    const bool *unorganized; /* for each of its files */
    const char *dir;         /* that their paths start from */
    bool of_tree;
} Described;

bool describe_path(Invocation *invocation, const char *given, Description how, Described *described,
                   GError **error);

/* Of a raster that has no code. */
Scene *describe_scene(const Atlas__ViewPlan *plan, const Atlas__ViewFile *file, GError **error);
