#include "mdm/store/pg_connection.h"

#include "base/error.h"
#include "mdm/store/dialect.h"

#include <string.h>

/* Plans are made once, often while the tables are empty, so the planner is held to what SQLite does: nested
 * loops over indexes, in the order written. A commit that is not flushed would not survive a crash of the
 * server's process. */
#define SETTINGS                                                                                          \
    "SET search_path = atlasfs; SET plan_cache_mode = force_generic_plan; SET join_collapse_limit = 1;"   \
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off;"                   \
    "SET enable_mergejoin = off; SET enable_material = off; SET enable_memoize = off; SET jit = off;"     \
    "SET max_parallel_workers_per_gather = 0; SET work_mem = '64MB'; SET statement_timeout = 0;"          \
    "SET idle_session_timeout = 0; SET idle_in_transaction_session_timeout = 0;"                          \
    "SET default_transaction_isolation = 'read committed'; SET client_min_messages = error;"              \
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = " \
    "'off'"

enum {
    OLDEST_SERVER = 14,
    MAX_PARAMETERS = 32,
    /* Results wait in memory until they are read. */
    MAX_QUEUED = 1024,
    COPY_PIECE_BYTES = 65536,
    NUMERIC_BASE = 10000,
    NUMERIC_HEADER_BYTES = 8,
};

#define DISK_FULL "53100"
#define UNIQUE_VIOLATION "23505"

/* Types, as pg_type numbers them. */
enum {
    OID_BYTEA = 17,
    OID_INT8 = 20,
    OID_NUMERIC = 1700,
};

struct PgConnection {
    PGconn *pg;
    GHashTable *prepared[RUN_KINDS]; /* the address of its SQL -> its name */
    unsigned names, queued, syncs;
    uint64_t changes;
    GError **failure;
    void (*lost)(const GError *cause);
};

typedef struct {
    int count;
    Oid types[MAX_PARAMETERS];
    const char *data[MAX_PARAMETERS];
    int lengths[MAX_PARAMETERS], formats[MAX_PARAMETERS];
} Parameters;

char *pg_name(const char *location)
{
    const char *start = strstr(location, "://") + strlen("://");
    const char *at = strrchr(start, '@');
    /* An @ may also stand in the options, where a password may. */
    const char *host = at && at < start + strcspn(start, "?") ? at + 1 : start;
    return g_strdup_printf("postgresql://%.*s", (int)strcspn(host, "?"), host);
}

static char *first_line(const char *message)
{
    return g_strndup(message, strcspn(message, "\n"));
}

PgConnection *pg_open(const char *location, GError **failure, void (*lost)(const GError *cause),
                      GError **error)
{
    /* The URL comes last, and so overrides the rest. */
    PGconn *pg = PQconnectdbParams(
        (const char *[]){"fallback_application_name", "connect_timeout", "keepalives_idle", "dbname", NULL},
        (const char *[]){"atlas-mdm", "5", "60", location, NULL}, true);
    g_autofree char *name = pg_name(location);
    g_autofree char *cause = first_line(PQerrorMessage(pg));
    bool connected = PQstatus(pg) == CONNECTION_OK;
    if (!connected || PQserverVersion(pg) < OLDEST_SERVER * 10000) {
        if (connected)
            error_set(error, ENOTSUP, "%s: PostgreSQL %d or later is needed", name, OLDEST_SERVER);
        else /* What libpq cannot parse, it quotes whole. */
            error_set(error, ENOTCONN, "%s: %s", name,
                      strstr(cause, location) ? "the URL is malformed" : cause);
        PQfinish(pg);
        return NULL;
    }
    PgConnection *connection = g_new0(PgConnection, 1);
    *connection = (PgConnection){.pg = pg, .failure = failure, .lost = lost};
    for (size_t i = 0; i < RUN_KINDS; i++)
        connection->prepared[i] = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    PQenterPipelineMode(pg);
    pg_send_script(connection, SETTINGS);
    pg_await_number(connection);
    return connection;
}

void pg_close(PgConnection *connection)
{
    PQfinish(connection->pg);
    for (size_t i = 0; i < RUN_KINDS; i++)
        g_hash_table_unref(connection->prepared[i]);
    g_free(connection);
}

/* `result` is NULL if libpq itself failed. */
static void note_failure(PgConnection *connection, const PGresult *result)
{
    const char *state = PQresultErrorField(result, PG_DIAG_SQLSTATE);
    const char *severity = PQresultErrorField(result, PG_DIAG_SEVERITY_NONLOCALIZED);
    const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    g_autofree char *cause = first_line(message ? message : PQerrorMessage(connection->pg));
    bool gone = g_strcmp0(severity, "ERROR") != 0;
    g_autoptr(GError) error = NULL;
    error_set(&error,
              gone                               ? ENOTCONN
              : g_strcmp0(state, DISK_FULL) == 0 ? ENOSPC
                                                 : EIO,
              "catalog: %s", cause);
    if (gone && connection->lost)
        connection->lost(error);
    if (!*connection->failure)
        *connection->failure = g_steal_pointer(&error);
}

void pg_flush(PgConnection *connection)
{
    if (PQpipelineSync(connection->pg))
        connection->syncs++;
    else
        note_failure(connection, NULL);
}

static void count_changes(PgConnection *connection, PGresult *result)
{
    const char *command = PQcmdStatus(result);
    if (!g_str_has_prefix(command, "SELECT") && !g_str_has_prefix(command, "FETCH"))
        connection->changes += g_ascii_strtoull(PQcmdTuples(result), NULL, 10);
}

PGresult *pg_await(PgConnection *connection)
{
    g_autoptr(PGresult) last = NULL;
    pg_flush(connection);
    for (connection->queued = 0; connection->syncs;) {
        g_autoptr(PGresult) result = PQgetResult(connection->pg);
        ExecStatusType status = PQresultStatus(result);
        if (!result && PQstatus(connection->pg) == CONNECTION_OK)
            continue;
        if (status == PGRES_PIPELINE_SYNC) {
            connection->syncs--;
        } else if (status == PGRES_COMMAND_OK || status == PGRES_TUPLES_OK) {
            count_changes(connection, result);
            PQclear(last);
            last = g_steal_pointer(&result);
        } else if (status != PGRES_PIPELINE_ABORTED) {
            note_failure(connection, result);
        }
        if (PQstatus(connection->pg) != CONNECTION_OK) {
            note_failure(connection, NULL);
            connection->syncs = 0;
        }
    }
    return *connection->failure ? NULL : g_steal_pointer(&last);
}

int64_t pg_await_number(PgConnection *connection)
{
    g_autoptr(PGresult) result = pg_await(connection);
    return PQntuples(result) ? pg_integer(result, 0, 0) : 0;
}

uint64_t pg_changes(const PgConnection *connection)
{
    return connection->changes;
}

static void check_sent(PgConnection *connection, int sent)
{
    if (!sent)
        note_failure(connection, NULL);
}

void pg_send_script(PgConnection *connection, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *script = g_strdup_vprintf(format, args);
    va_end(args);
    g_auto(GStrv) statements = g_strsplit(script, ";", -1);
    for (char **statement = statements; *statement; statement++)
        if (**statement)
            check_sent(connection,
                       PQsendQueryParams(connection->pg, *statement, 0, NULL, NULL, NULL, NULL, 1));
}

static void add_parameter(Parameters *parameters, Oid type, const void *data, size_t length)
{
    int i = parameters->count++;
    g_assert(i < MAX_PARAMETERS);
    parameters->types[i] = type;
    parameters->data[i] = data;
    parameters->lengths[i] = (int)length;
    parameters->formats[i] = 1;
}

/* Frees `text`. Returns the name that it was given, or NULL. */
static const char *prepare(PgConnection *connection, GHashTable *known, const char *sql, char *text,
                           const Parameters *parameters)
{
    g_autofree char *translated = text;
    g_autofree char *name = g_strdup_printf("s%u", connection->names++);
    check_sent(connection,
               PQsendPrepare(connection->pg, name, translated, parameters->count, parameters->types));
    g_autoptr(PGresult) result = pg_await(connection);
    if (!result)
        return NULL;
    g_hash_table_insert(known, (void *)sql, name);
    return g_steal_pointer(&name);
}

static void execute(PgConnection *connection, const char *name, const Parameters *parameters)
{
    if (++connection->queued > MAX_QUEUED)
        pg_await_number(connection);
    if (name && !*connection->failure)
        check_sent(connection, PQsendQueryPrepared(connection->pg, name, parameters->count, parameters->data,
                                                   parameters->lengths, parameters->formats, 1));
}

static bool is_integer(const Value *value)
{
    return value->type == VALUE_INTEGER || value->type == VALUE_NO_INTEGER;
}

/* As it is sent, or with no data if it is NULL. An integer is put in `*room`. */
static ProtobufCBinaryData encode(const Value *value, int64_t *room)
{
    *room = GINT64_TO_BE(value->integer);
    switch (value->type) {
    case VALUE_INTEGER:
        return (ProtobufCBinaryData){sizeof(*room), (uint8_t *)room};
    case VALUE_TEXT:
        return (ProtobufCBinaryData){value->data ? strlen(value->data) : 0, (uint8_t *)value->data};
    case VALUE_BLOB:
        return (ProtobufCBinaryData){(size_t)value->integer, (uint8_t *)(value->integer ? value->data : "")};
    default:
        return (ProtobufCBinaryData){0};
    }
}

static char *translate(const char *sql, RunKind kind)
{
    g_autofree char *text = dialect_translate(sql);
    return kind == RUN_TO_FIRST_ROW ? g_strdup_printf("SELECT * FROM (%s) answer LIMIT 1", text)
                                    : g_steal_pointer(&text);
}

void pg_send(PgConnection *connection, const char *sql, const Value *values, RunKind kind)
{
    Parameters parameters = {0};
    int64_t integers[MAX_PARAMETERS + 1];
    for (const Value *value = values; value->type != VALUE_END; value++) {
        ProtobufCBinaryData bytes = encode(value, &integers[parameters.count]);
        add_parameter(&parameters, is_integer(value) ? OID_INT8 : OID_BYTEA, bytes.data, bytes.len);
    }
    GHashTable *known = connection->prepared[kind];
    const char *name = g_hash_table_lookup(known, sql);
    execute(connection, name ? name : prepare(connection, known, sql, translate(sql, kind), &parameters),
            &parameters);
}

static void append_word(GString *out, uint32_t word)
{
    g_string_append_len(out, (const char *)&(uint32_t){GUINT32_TO_BE(word)}, sizeof(word));
}

/* COPY's binary form: a signature, flags and an empty extension; then each row's width in 16 bits, and each
 * of its values behind its length. */
static GString *encode_table(const GArray *table, unsigned width)
{
    static const char header[19] = "PGCOPY\n\377\r\n";
    GString *out = g_string_new_len(header, sizeof(header));
    for (unsigned i = 0; i < table->len; i++) {
        int64_t room = 0;
        ProtobufCBinaryData bytes = encode(&g_array_index(table, Value, i), &room);
        if (i % width == 0)
            g_string_append_c(g_string_append_c(out, '\0'), (char)width);
        append_word(out, bytes.data ? (uint32_t)bytes.len : UINT32_MAX);
        if (bytes.len)
            g_string_append_len(out, (const char *)bytes.data, (ssize_t)bytes.len);
    }
    return g_string_append(out, "\377\377");
}

static PGresult *copy_in(PGconn *pg, const char *copy, const GString *data)
{
    PGresult *result = PQexec(pg, copy);
    if (PQresultStatus(result) != PGRES_COPY_IN)
        return result;
    PQclear(result);
    bool sent = true;
    for (size_t at = 0; sent && at < data->len; at += COPY_PIECE_BYTES)
        sent = PQputCopyData(pg, data->str + at, (int)MIN(data->len - at, COPY_PIECE_BYTES)) == 1;
    if (PQputCopyEnd(pg, sent ? NULL : "not all rows could be sent") != 1)
        return NULL;
    result = PQgetResult(pg);
    /* The connection is ready again once this has found no more. */
    PQclear(PQgetResult(pg));
    return result;
}

/* ON CONFLICT would search every index twice, which takes half as long again. COPY does not work in a
 * pipeline. */
uint64_t pg_copy(PgConnection *connection, const char *sql, const GArray *table, unsigned width)
{
    pg_flush(connection);
    g_autoptr(GString) data = encode_table(table, width);
    g_autofree char *copy = dialect_translate_to_copy(sql);
    pg_await_number(connection);
    if (*connection->failure)
        return 0;
    check_sent(connection, PQexitPipelineMode(connection->pg));
    g_autoptr(PGresult) result = copy_in(connection->pg, copy, data);
    bool copied = PQresultStatus(result) == PGRES_COMMAND_OK;
    if (!copied && !(g_str_has_suffix(sql, UNLESS_TAKEN) &&
                     g_strcmp0(PQresultErrorField(result, PG_DIAG_SQLSTATE), UNIQUE_VIOLATION) == 0))
        note_failure(connection, result);
    check_sent(connection, PQenterPipelineMode(connection->pg));
    uint64_t count = copied ? g_ascii_strtoull(PQcmdTuples(result), NULL, 10) : 0;
    connection->changes += count;
    return count;
}

static int64_t read_signed(const uint8_t *data, int length)
{
    uint64_t number = length && data[0] >= 0x80 ? UINT64_MAX : 0;
    for (int i = 0; i < length; i++)
        number = number << 8 | data[i];
    return (int64_t)number;
}

/* A count of digits, the weight of the first, a sign, a scale, and the digits. The fraction is dropped. */
static int64_t read_numeric(const uint8_t *data)
{
    int64_t count = read_signed(data, 2);
    int64_t number = 0;
    for (int64_t i = 0; i <= read_signed(data + 2, 2); i++)
        if (__builtin_mul_overflow(number, NUMERIC_BASE, &number) ||
            __builtin_add_overflow(
                number, i < count ? read_signed(data + NUMERIC_HEADER_BYTES + 2 * i, 2) : 0, &number))
            number = INT64_MAX;
    return data[4] ? -number : number;
}

int64_t pg_integer(const PGresult *result, int row, int column)
{
    const uint8_t *data = (const uint8_t *)PQgetvalue(result, row, column);
    int length = PQgetlength(result, row, column);
    return length && PQftype(result, column) == OID_NUMERIC ? read_numeric(data) : read_signed(data, length);
}
