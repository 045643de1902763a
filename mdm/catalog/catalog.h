/* Transactions on the catalog: any number of readers, and one writer that commits together whatever
 * has queued up. Thread-safe. */
#pragma once

#include "mdm/store/store.h"

typedef struct Catalog Catalog;

Catalog *catalog_open(const char *location, bool create, const char *federation, GError **error);

/* Waits for the transaction under way, and lets no other start. */
void catalog_stop(Catalog *catalog);

/* A read sees one snapshot. The caller may not use the store after the end, and may trust nothing that it
 * has read unless the end succeeds. A failure of the store replaces whatever is in `*error`, since it may be
 * why nothing was found. If `error` is NULL, the failure is logged. */
Store *catalog_begin_read(Catalog *catalog);
bool catalog_end_read(Catalog *catalog, Store *store, GError **error);

/* Work inside a transaction. A write may run on another caller's thread, holds up every other, and so
 * must not wait for anything. If it returns false, none of it is kept. */
typedef bool (*CatalogWork)(Store *store, void *context, GError **error);

/* Runs `work` between those two. */
bool catalog_read(Catalog *catalog, CatalogWork work, void *context, GError **error);

/* With `*durable`, returns only when this and every earlier write survive a power cut. That is read after the
 * work has run, so the work may set it. Nobody may be told of a change that was made LAZILY, unless it does
 * no harm to lose it. On a full disk, work that changes a row fails, unless it calls store_use_reserve(). */
bool catalog_write(Catalog *catalog, CatalogWork work, void *context, const bool *durable, GError **error);

#define DURABLY (&(const bool){true})
#define LAZILY (&(const bool){false})

/* Returns when every earlier write survives a power cut. */
bool catalog_sync(Catalog *catalog, GError **error);

/* A write of one statement. */
#define catalog_run(catalog, durable, error, sql, ...) \
    catalog_run_values(catalog, durable, error, sql, STORE_VALUES(__VA_ARGS__))
bool catalog_run_values(Catalog *catalog, const bool *durable, GError **error, const char *sql,
                        const Value *values);

/* A read of one statement. The first column of each row, as an array of uint64_t, or NULL on failure. */
#define catalog_select(catalog, error, sql, ...) \
    catalog_select_values(catalog, error, sql, STORE_VALUES(__VA_ARGS__))
GArray *catalog_select_values(Catalog *catalog, GError **error, const char *sql, const Value *values);

/* The same, or only the first number, but a failure is logged and gives no rows. They are only for finding
 * background work that comes round again, where no rows means that nothing is done, and nobody is told that
 * it has been. */
#define catalog_collect(catalog, sql, ...) catalog_collect_values(catalog, sql, STORE_VALUES(__VA_ARGS__))
GArray *catalog_collect_values(Catalog *catalog, const char *sql, const Value *values);
#define catalog_number(catalog, sql, ...) catalog_number_values(catalog, sql, STORE_VALUES(__VA_ARGS__))
uint64_t catalog_number_values(Catalog *catalog, const char *sql, const Value *values);

/* Writes one snapshot of it to the new file `path`. See store_copy(). */
bool catalog_copy(Catalog *catalog, const char *path, GError **error);

/* Fails if its disk is full, if the last commit failed, or if it cannot be read. */
bool catalog_check(Catalog *catalog, GError **error);

/* See store_space(). */
StoreSpace catalog_space(Catalog *catalog);

/* Fails as a change does that is refused because the disk is full. */
bool catalog_fail_full(GError **error);

/* A number that differs once anything has been written. */
uint64_t catalog_changes(Catalog *catalog);
