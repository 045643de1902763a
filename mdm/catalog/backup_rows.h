/* The rows that only a backup has, and those that change when a backup is restored. */
#pragma once

#include "mdm/store/store.h"

/* A backup carries the federation's settings, and perhaps its keys, as rows. */
typedef struct {
    const char *name; /* relative to the federation's directory */
    const char *text;
} KeptFile;

void backup_keep_file(Store *store, const char *name, ProtobufCBinaryData data);
/* Removes them from the catalog and returns them. The authority's key comes last. */
KeptFile *backup_take_files(Store *store, size_t *count, Arena *arena);

/* Makes a backup fit to be the catalog. Sessions, jobs and files without a name are forgotten, and every site
 * must be compared before it is used. */
void backup_reset(Store *store);

/* Takes from the catalog that is being replaced the numbers it has handed out, and the members it has
 * revoked. */
void backup_carry_over(Store *store, Store *replaced);
