/* What a database provides to mdm/store/store.h. Its own Store and Rows begin with these. None of its
 * functions needs to look for an earlier error, unless it ends a transaction. */
#pragma once

#include "mdm/store/store.h"

typedef struct Engine Engine;

struct Store {
    const Engine *engine;
    GError *error;
    bool full; /* set by the engine's begin() */
    bool uses_reserve;
    bool (*deferred)(void *context);
    void *deferred_context;
};

struct Rows {
    Store *store;
};

struct Engine {
    size_t max_key_bytes;
    Store *(*open_writer)(const char *location, bool create, int *format, GError **error);
    Store *(*open_reader)(const char *location, GError **error);
    bool (*install)(const char *path, const char *location, GError **error);
    bool (*set_aside)(const char *location, const char *why, GError **error);
    void (*close)(Store *store);

    void (*copy)(Store *store, const char *path);
    void (*verify)(Store *store); /* NULL if the server sees to that */
    void (*upgrade)(Store *store, const char *script, int format);
    uint64_t (*changes)(Store *store);

    void (*begin)(Store *store);
    void (*commit)(Store *store);
    void (*abort)(Store *store);

    /* These are NULL if a server sees to the disk. */
    void (*sync)(Store *store);
    StoreSpace (*space)(Store *store);
    bool (*make_room)(Store *store, bool again);

    void (*run)(Store *store, const char *sql, const Value *values);
    uint64_t (*change)(Store *store, const char *sql, const Value *values);
    uint64_t (*insert_all)(Store *store, const char *sql, const GArray *table, unsigned width);
    Rows *(*select)(Store *store, const char *sql, const Value *values, bool first_only);
    /* All of a table, however large. */
    Rows *(*scan)(Store *store, const char *table);

    bool (*next)(Rows *rows);
    void (*free_rows)(Rows *rows);
    bool (*is_null)(Rows *rows, int column);
    int64_t (*integer)(Rows *rows, int column);
    ProtobufCBinaryData (*bytes)(Rows *rows, int column);
};

extern const Engine sqlite_engine, postgres_engine;

/* Opens or, with `create`, makes a file for store_open_copy(). */
Store *sqlite_open_copy(const char *path, bool create, int *format, GError **error);

/* Returns `store`, or closes it and fails with its error. */
Store *engine_checked(Store *store, const char *location, GError **error);

/* Copies every row between two stores with the same tables. `file` is the one of them that is SQLite's. */
void engine_copy_database(Store *from, Store *to, Store *file);
