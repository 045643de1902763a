#include "gateway/console/console.h"

#include "base/error.h"
#include "gateway/console/routes.h"
#include "gateway/web/admission.h"

typedef struct {
    const char *path;
    /* It has one of these. */
    json_t *(*of_federation)(const Visitor *visitor, Arena *arena, GError **error);
    json_t *(*of_item)(Exchange *exchange, const Item *item, Arena *arena, GError **error);
} Route;

static const Route routes[] = {
    {"/api/sites", .of_federation = console_sites}, {"/api/activity", .of_federation = console_activity},
    {"/api/stat", .of_item = console_stat},         {"/api/describe", .of_item = console_describe},
    {"/api/cells", .of_item = console_cells},       {"/api/rows", .of_item = console_rows},
};

static bool is_anonymous(const Exchange *exchange)
{
    return exchange->visitor.user == &exchange->gateway->guest;
}

/* What is not about files has no permissions of its own, and the public is not told of it. */
static bool may_watch(const Exchange *exchange)
{
    return !exchange->gateway->is_public || !is_anonymous(exchange);
}

static json_t *session_json(const Exchange *exchange)
{
    return json_pack("{so sb sb sb ss}", "user", json_text(exchange->visitor.user->name), "signed_in",
                     !is_anonymous(exchange), "takes_tokens", exchange->gateway->tokens != NULL, "may_watch",
                     may_watch(exchange), "version", ATLAS_VERSION);
}

static json_t *follow_route(Exchange *exchange, const Route *route, GError **error)
{
    const Visitor *visitor = &exchange->visitor;
    g_autoptr(Arena) arena = arena_new();
    if (route->of_federation && !may_watch(exchange)) {
        error_set(error, EACCES, "a public gateway shows sites, jobs and transfers only with a token");
        return NULL;
    }
    if (route->of_federation)
        return route->of_federation(visitor, arena, error);
    g_auto(Item) item = {0};
    return console_find(visitor, exchange_parameter(exchange, "path", "/"), &item, error)
               ? route->of_item(exchange, &item, arena, error)
               : NULL;
}

bool console_find(const Visitor *visitor, const char *path, Item *item, GError **error)
{
    if (!tree_find(visitor, path, TREE_FOLLOW, item, error))
        return false;
    if (!item->attr.ino)
        return fail(error, ENOENT, "File does not exist: %s", path);
    if (!S_ISDIR(item->attr.mode) && !S_ISREG(item->attr.mode))
        return fail(error, EINVAL, "%s is neither a file nor a directory", path);
    return tree_check(visitor, &item->attr, S_ISDIR(item->attr.mode) ? S_IROTH | S_IXOTH : S_IROTH, path,
                      error);
}

static bool answer_api(Exchange *exchange, GError **error)
{
    if (g_str_equal(exchange->path, "/api/session"))
        return exchange_answer_json(exchange, session_json(exchange));
    for (const Route *route = routes; route < routes + G_N_ELEMENTS(routes); route++) {
        if (!g_str_equal(exchange->path, route->path))
            continue;
        json_t *reply = follow_route(exchange, route, error);
        return reply && exchange_answer_json(exchange, reply);
    }
    return fail(error, ENOENT, "the console has no %s", exchange->path);
}

bool console_answer(Exchange *exchange, GError **error)
{
    g_autoptr(GError) refusal = NULL;
    bool is_api = g_str_has_prefix(exchange->path, "/api/");
    if (!admission_check(exchange, &refusal) && (is_api || !error_is(refusal, ENOKEY)))
        return error_move(error, &refusal);
    if (!exchange_only_reads(exchange))
        return fail(error, ENOSYS, "the console only reads");
    if (*exchange->path)
        return is_api ? answer_api(exchange, error) : assets_answer(exchange, error);
    exchange_answer_nothing(exchange, MHD_HTTP_FOUND);
    exchange_add_header(exchange, MHD_HTTP_HEADER_LOCATION, "." CONSOLE_PREFIX "/");
    return true;
}
