/* Home directories and their stations as rows of the catalog. mdm/namespace/homes.h explains both. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/manager.pb-c.h"

typedef struct {
    uint64_t dir;
    uint32_t site;
    uint64_t grant; /* 0 while no station has it */
} HomeRow;

bool home_load(Store *store, uint64_t dir, HomeRow *home);
HomeRow *homes_list(Store *store, size_t *count, Arena *arena);
void home_save(Store *store, const HomeRow *home);
void home_delete(Store *store, uint64_t dir);

/* One of the site's homes, or 0. */
uint64_t homes_first_on(Store *store, uint32_t site);

/* The name of the site that `home` belongs to. */
const char *homes_site_name(Store *store, uint64_t home, Arena *arena);

/* Sets the `home` of a directory and of all below it, and drops the holds that a station had there. */
void homes_mark_tree(Store *store, uint64_t dir, uint64_t home);

/* What keeps a tree from becoming a home. */
typedef enum {
    OBSTACLE_WRITER,
    OBSTACLE_OUTSIDE_LINK,
    OBSTACLE_PACK,
    OBSTACLE_ADOPTED,
    OBSTACLE_COUNT
} Obstacle;

/* A file below `dir` that is such an obstacle, or 0. */
uint64_t homes_find_obstacle(Store *store, uint64_t dir, Obstacle obstacle);

/* The inodes of a home that count a name and have none, as uint64_t. It reads every inode. */
GArray *homes_list_unnamed(Store *store, uint64_t home);

/* Adds the policies of the site's homes, of the directories below them, and of those among the terms' steps.
 * Also adds the files that have been repaired there. */
void homes_add_to_terms(Store *store, Atlas__Terms *terms, Arena *arena);

/* A station may still have unsent changes to a home that it has lost. Until it has rescued them, nothing is
 * removed from its site, and nothing there counts as damaged. */
typedef enum {
    STATION_SETTLED,
    STATION_OUSTED,  /* it has not heard of the loss, so its batches are refused */
    STATION_RESCUING /* it has */
} StationState;

typedef struct {
    uint32_t site;
    uint64_t catalog, first_id, seq;
    StationState state;
    Atlas__MountStatus *mount; /* who it is, and when it was last heard */
} StationRow;

bool station_load(Store *store, uint32_t site, StationRow *station, Arena *arena);
void station_save(Store *store, const StationRow *station, Arena *arena);
void station_delete(Store *store, uint32_t site);
bool station_is_unsettled(Store *store, uint32_t site);

/* The sites that have a station, as uint64_t. */
GArray *stations_list_sites(Store *store);

/* Whether the number is among those that the site's station gives out. */
bool station_owns_id(Store *store, uint32_t site, uint64_t id);

/* Whether a station, an inode or an object has a number in the block that starts at `first_id`. */
bool stations_block_is_used(Store *store, uint64_t first_id);

/* Makes every station find that the manager has lost its batches, so that it sends all that it has. */
bool stations_forget_batches(Catalog *catalog, GError **error);
