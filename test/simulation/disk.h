/* The disks of the manager and the clients. Their files are real, but a sync only takes simulated time and
 * notes what a power cut would leave. */
#pragma once

#include "test/simulation/scheduler.h"

#define CATALOG_PATH "manager/catalog.db"

/* Lets go of a process's catalog as the kernel does when that dies. */
void disk_release_catalog(const Process *process);

/* After that, loses some of what was written to a catalog's log since its last sync. Returns whether any
 * was lost. */
bool disk_cut_catalog(const char *path);

/* The same for each file of a dead client's journal. Only a station syncs those. */
void disk_cut_journal(const char *cache_directory);
