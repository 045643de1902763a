/* A scenario file: sites, jobs, and the strategies to compare. docs/simulator.md has its keys. */
#pragma once

#include "base/arena.h"

#include <stdbool.h>
#include <stdint.h>

typedef enum {
    TRAIT_FREE,
    TRAIT_STORAGE,
    TRAIT_LINK,
    TRAIT_DISTANCE,
    TRAIT_COMPUTE, /* and after it, the rate of each app that has one of its own */
} Trait;

/* Values, one of which is drawn for each site. */
typedef struct {
    double *values;
    size_t count;
} Choices;

typedef struct {
    const char *name;
    const Choices *traits; /* empty where it is not given */
} SimSite;

typedef enum {
    KIND_END_TO_END,
    KIND_PLACEMENT,
    KIND_ANALYSIS
} JobKind;

typedef struct {
    size_t site;
    double bytes;
} Holding;

typedef struct {
    const char *name;
    JobKind kind;
    size_t trait; /* of its app's rate */
    double bytes, at_seconds;
    size_t beta, count; /* it comes `count` times at once */
    Holding *data;
    size_t data_count;
    size_t first_writer,
        writer_count; /* the sites beside which its writers sit, in turn; none for the manager */
} SimJob;

typedef struct Strategy Strategy;

typedef struct {
    const char *title;
    const Strategy **strategies;
    SimSite *sites;
    SimJob *jobs;
    size_t strategy_count, site_count, job_count, trait_count;
    size_t draws, seed;
    bool queues; /* otherwise each job has the federation to itself */
} Scenario;

/* Fails with EINVAL, naming the group and the key. */
bool scenario_parse(GKeyFile *file, Scenario *scenario, Arena *arena, GError **error);
