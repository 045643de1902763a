/* The disks of the manager and the clients. Their files are real, but a sync only takes simulated time and
 * notes what a power cut would leave. */
#pragma once

#include <stdbool.h>

#define CATALOG_PATH "manager/catalog.db"

/* Lets go of the catalog as the kernel does when the manager dies. */
void disk_release_catalog(void);

/* After that, loses some of what was written to the catalog's log since its last sync. Returns whether any
 * was lost. */
bool disk_cut_catalog(void);

/* Loses the end of each file of a dead client's journal, which is never synced. */
void disk_cut_journal(const char *cache_directory);
