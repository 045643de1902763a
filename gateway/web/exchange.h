/* One HTTP request, and the means to answer it. */
#pragma once

#include "gateway/upload.h"

#include <jansson.h>
#include <microhttpd.h>

typedef struct MHD_Response Response;

/* What the library's next call is for. */
typedef enum {
    STAGE_BODILESS, /* the end of a request that has not been looked at */
    STAGE_BEGUN,    /* the headers again, which have been */
    STAGE_RECEIVING /* a piece of the body, or the end */
} Stage;

typedef struct {
    const Gateway *gateway;
    struct MHD_Connection *connection;
    const char *method;
    int64_t started_us;
    char *path; /* decoded, and without the prefix of WebHDFS or the console */
    bool is_webhdfs, is_console;
    Visitor visitor;
    User *named;    /* whom the request names, if that is believed */
    Arena *arena;   /* NULL until it is needed */
    Upload *upload; /* takes the body */
    bool creates;
    GByteArray *received; /* of the body, and not yet written */
    Stage stage;
    GError *error; /* to be told once the body has been received */

    /* The answer. */
    unsigned status;
    Response *response;
    const char *content_policy; /* NULL for one that lets nothing run */
} Exchange;

/* Call from the event loop. Leaves the connection alone while `run` is called on a worker, and then has the
 * library make the same call again. */
void connection_defer(struct MHD_Connection *connection, void (*run)(void *item), void *item);

/* Whether its method is GET or HEAD. */
bool exchange_only_reads(const Exchange *exchange);

/* NULL if there is none. */
const char *exchange_header(const Exchange *exchange, const char *name);

/* A parameter of the query, by its name in any letter case, or `fallback`. One that cannot be decoded is "%".
 */
const char *exchange_parameter(Exchange *exchange, const char *name, const char *fallback);

/* These leave `*value` alone if there is no such parameter, and fail with EINVAL for a bad one. */
bool exchange_number(Exchange *exchange, const char *name, unsigned base, int64_t least, int64_t most,
                     int64_t *value, GError **error);
bool exchange_flag(Exchange *exchange, const char *name, bool *value, GError **error);

/* The URL that the caller would use for `path`. The caller frees it. */
char *exchange_url(const Exchange *exchange, const char *path);

/* A path or a name as it is written in a URL. The caller frees it. */
char *url_escape(const char *path);

/* A string for what may not be UTF-8: then its stray bytes become \xNN. */
json_t *json_text(const char *text);

/* These set the answer, take over what they are given, and return true. */
bool exchange_answer(Exchange *exchange, unsigned status, Response *response);
bool exchange_answer_nothing(Exchange *exchange, unsigned status);
bool exchange_answer_json(Exchange *exchange, json_t *value); /* with the status 200 */

void exchange_add_header(const Exchange *exchange, const char *name, const char *value);
