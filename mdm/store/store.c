/* mdm/store/store.h, as calls to the engine that a location names. */
#include "mdm/store/engine.h"

#include "base/catalog_url.h"
#include "base/error.h"
#include "mdm/store/pg_connection.h"

bool store_is_shared(const char *location)
{
    return catalog_url_is_postgres(location);
}

static const Engine *engine_of(const char *location)
{
    return store_is_shared(location) ? &postgres_engine : &sqlite_engine;
}

char *store_name(const char *location)
{
    return store_is_shared(location) ? pg_name(location) : g_strdup(location);
}

Store *engine_checked(Store *store, const char *location, GError **error)
{
    if (!store || !store->error)
        return store;
    g_autofree char *name = store_name(location);
    error_move(error, &store->error);
    error_prefix(error, "%s", name);
    store_close(store);
    return NULL;
}

static Store *check_format(Store *store, const char *location, int format, int newest, GError **error)
{
    if (store && format > newest)
        error_set(&store->error, ENOTSUP,
                  "it has format %d, newer than this release reads (%d): upgrade atlasfs", format, newest);
    return engine_checked(store, location, error);
}

Store *store_open_writer(const char *location, bool create, int newest, int *format, GError **error)
{
    Store *store = engine_of(location)->open_writer(location, create, format, error);
    return check_format(store, location, *format, newest, error);
}

Store *store_open_reader(const char *location, GError **error)
{
    return engine_of(location)->open_reader(location, error);
}

Store *store_open_copy(const char *path, int newest, int *format, GError **error)
{
    Store *store = sqlite_open_copy(path, false, format, error);
    return check_format(store, path, *format, newest, error);
}

bool store_install(const char *path, const char *location, GError **error)
{
    return engine_of(location)->install(path, location, error);
}

bool store_set_aside(const char *location, const char *why, GError **error)
{
    return engine_of(location)->set_aside(location, why, error);
}

void store_close(Store *store)
{
    g_clear_error(&store->error);
    store->engine->close(store);
}

size_t store_max_key_bytes(const Store *store)
{
    return store->engine->max_key_bytes;
}

void store_defer(Store *store, bool (*write)(void *context), void *context)
{
    store->deferred = write;
    store->deferred_context = context;
}

void store_catch_up(Store *store)
{
    bool (*write)(void *context) = store->deferred;
    store->deferred = NULL;
    if (write && !write(store->deferred_context) && !store->error)
        error_set(&store->error, EIO, "catalog: a new row has the key of an existing one");
}

/* Whether a statement may run. */
static bool is_ready(Store *store)
{
    store_catch_up(store);
    return !store->error;
}

void store_copy(Store *store, const char *path)
{
    if (!store->error)
        store->engine->copy(store, path);
}

void store_verify(Store *store)
{
    if (!store->error && store->engine->verify)
        store->engine->verify(store);
}

uint64_t store_changes(Store *store)
{
    store_catch_up(store);
    return store->engine->changes(store);
}

void store_upgrade(Store *store, const char *script, int format)
{
    if (is_ready(store))
        store->engine->upgrade(store, script, format);
}

void store_begin(Store *store)
{
    if (!store->error)
        store->engine->begin(store);
}

bool store_commit(Store *store, bool durable, GError **error)
{
    if (is_ready(store))
        store->engine->commit(store);
    if (!store->error && durable)
        store_sync(store);
    if (!store->error)
        return true;
    error_move(error, &store->error);
    store_abort(store);
    return false;
}

void store_abort(Store *store)
{
    g_clear_error(&store->error);
    store->engine->abort(store);
}

void store_sync(Store *store)
{
    if (store->engine->sync)
        store->engine->sync(store);
}

bool store_failed(const Store *store)
{
    return store->error;
}

StoreSpace store_space(Store *store)
{
    return store->engine->space ? store->engine->space(store) : (StoreSpace){0};
}

bool store_is_full(const Store *store)
{
    return store->full;
}

void store_use_reserve(Store *store)
{
    store->uses_reserve = true;
}

bool store_take_reserve_use(Store *store)
{
    bool used = store->uses_reserve;
    store->uses_reserve = false;
    return used;
}

bool store_make_room(Store *store, bool again)
{
    return store->engine->make_room && store->engine->make_room(store, again);
}

void store_mark(Store *store)
{
    store_run(store, "SAVEPOINT mark");
}

void store_unmark(Store *store, bool keep)
{
    if (!keep)
        store_run(store, "ROLLBACK TO mark");
    store_run(store, "RELEASE mark");
}

void store_run_values(Store *store, const char *sql, const Value *values)
{
    if (is_ready(store))
        store->engine->run(store, sql, values);
}

uint64_t store_change_values(Store *store, const char *sql, const Value *values)
{
    uint64_t count = is_ready(store) ? store->engine->change(store, sql, values) : 0;
    return store->error ? 0 : count;
}

void new_rows_add_values(NewRows *table, const Value *values)
{
    unsigned width = 0;
    while (values[width].type != VALUE_END)
        width++;
    table->values = g_array_append_vals(
        table->rows++ ? table->values : g_array_new(FALSE, FALSE, sizeof(Value)), values, width);
}

void new_rows_clear(NewRows *table)
{
    g_clear_pointer(&table->values, g_array_unref);
}

bool store_insert_all(Store *store, const char *sql, const NewRows *table)
{
    uint64_t count =
        !is_ready(store) || !table->rows
            ? 0
            : store->engine->insert_all(store, sql, table->values, table->values->len / table->rows);
    return !store->error && count == table->rows;
}

/* After an error there are no rows, which NULL stands for. */
Rows *store_select_values(Store *store, const char *sql, const Value *values)
{
    return is_ready(store) ? store->engine->select(store, sql, values, false) : NULL;
}

uint64_t store_number_values(Store *store, const char *sql, const Value *values)
{
    g_autoptr(Rows) rows = is_ready(store) ? store->engine->select(store, sql, values, true) : NULL;
    return rows_next(rows) ? rows_u64(rows, 0) : 0;
}

bool rows_next(Rows *rows)
{
    return rows && !rows->store->error && rows->store->engine->next(rows);
}

void rows_free(Rows *rows)
{
    if (rows)
        rows->store->engine->free_rows(rows);
}

int64_t rows_int(Rows *rows, int column)
{
    return rows->store->engine->integer(rows, column);
}

uint64_t rows_u64(Rows *rows, int column)
{
    return (uint64_t)rows_int(rows, column);
}

uint32_t rows_u32(Rows *rows, int column)
{
    return (uint32_t)rows_int(rows, column);
}

ProtobufCBinaryData rows_bytes(Rows *rows, int column)
{
    return rows->store->engine->bytes(rows, column);
}

const char *rows_text(Rows *rows, int column)
{
    return (const char *)rows_bytes(rows, column).data;
}

ProtobufCBinaryData rows_copy(Rows *rows, int column, Arena *arena)
{
    ProtobufCBinaryData bytes = rows_bytes(rows, column);
    return bytes_copy(arena, bytes.data, bytes.len);
}

GArray *numbers_new(void)
{
    return g_array_new(FALSE, FALSE, sizeof(uint64_t));
}

GArray *rows_append(GArray *numbers, Rows *rows)
{
    while (rows_next(rows))
        g_array_append_vals(numbers, &(uint64_t){rows_u64(rows, 0)}, 1);
    rows_free(rows);
    return numbers;
}

bool store_get_values(Store *store, ProtobufCBinaryData *bytes, Arena *arena, const char *sql,
                      const Value *values)
{
    g_autoptr(Rows) rows = store_select_values(store, sql, values);
    if (!rows_next(rows))
        return false;
    *bytes = rows_copy(rows, 0, arena);
    return true;
}
