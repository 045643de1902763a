/* The programs that a site's admin lets jobs run there, from a file that is read again when it changes.
 * docs/jobs.md has its keys. Thread-safe. */
#pragma once

#include "base/arena.h"
#include "proto/types.pb-c.h"

#include <stdbool.h>

typedef struct Registry Registry;

/* How one app is run. */
typedef struct {
    const char *name;
    char **command; /* NULL for one that is built in */
    const char *user;
    double memory_bytes, seconds;
    bool whole_files, takes_arguments;
} Program;

/* There need be no file at `path`, which may be NULL. One with a mistake registers nothing. */
Registry *registry_new(const char *path);

/* A built-in app or a registered one, in `arena`. Fails with ENOENT. */
bool registry_find(Registry *registry, const char *name, Program *program, Arena *arena, GError **error);

void registry_report(Registry *registry, Atlas__SiteReport *report, Arena *arena);

/* Appends the file's programs to an array of Program, in `arena`. Fails with EINVAL. */
bool registry_parse(GKeyFile *file, GArray *programs, Arena *arena, GError **error);
