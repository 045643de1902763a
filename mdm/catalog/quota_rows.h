/* Quotas as rows of the catalog. mdm/namespace/quotas.h enforces them. */
#pragma once

#include "mdm/store/store.h"

/* A limit of 0 is none. */
typedef struct {
    uint64_t dir;
    int64_t bytes, files, max_bytes, max_files;
} Quota;

/* Returns false if the directory has none of its own. */
bool quota_load(Store *store, uint64_t dir, Quota *quota);
Quota *quotas_list(Store *store, size_t *count, Arena *arena);

/* Adds, changes or removes the directory's quota. */
void quota_set_limits(Store *store, uint64_t dir, int64_t max_bytes, int64_t max_files);
void quota_add_use(Store *store, uint64_t dir, int64_t bytes, int64_t files);

/* What lies below a directory, whether or not it has a quota. */
Quota quotas_count_tree(Store *store, uint64_t dir);
/* Counts a quota's use afresh. Returns whether it was wrong. */
bool quotas_recount(Store *store, uint64_t dir, bool correct);

/* The bytes that open files below `dir` have been allowed and have not used, apart from the file `except`. */
int64_t quotas_promised_bytes(Store *store, uint64_t dir, uint64_t except);
