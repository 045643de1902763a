#include "client/namespace/names.h"

#include "base/error.h"
#include "client/file/contents.h"
#include "client/readcache/tile_prefetch.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/delegate.h"
#include "client/session/failures.h"
#include "client/session/home.h"

#include <stdio.h>

/* How much of a directory is fetched unasked, to spare lookups. */
enum {
    MAX_UNASKED_ENTRIES = CACHE_MAX_ITEMS / 4
};

typedef struct {
    uint64_t dir;
    const char *name; /* NULL to ask for `ino` */
    uint64_t ino;
    char **target;
    bool briefly;
    Atlas__TileRange *nearby;
    size_t nearby_count;
} Query;

static bool answer_from_cache(Client *client, const Query *query, Answer *answer)
{
    return query->name ? cache_look_up(client->session->cache, query->dir, query->name, answer)
                       : cache_get(client->session->cache, query->ino, answer, query->target);
}

static const char *method_of(const Query *query)
{
    return query->name ? "Lookup" : "GetAttr";
}

static const void *request_of(const Client *client, const Query *query, Arena *arena)
{
    if (!query->name) {
        Atlas__InodeRequest *inode = MESSAGE_NEW(arena, inode_request);
        inode->session = client->session->id;
        inode->ino = query->ino;
        return inode;
    }
    Atlas__LookupRequest *lookup = MESSAGE_NEW(arena, lookup_request);
    lookup->session = client->session->id;
    lookup->dir = query->dir;
    lookup->name = bytes_of(query->name);
    for (size_t i = 0; i < query->nearby_count; i++)
        MESSAGE_APPEND(arena, lookup, nearby, &query->nearby[i]);
    return lookup;
}

static void take_found(const Query *query, const Atlas__Found *found, int64_t valid_us, Answer *answer)
{
    *answer = (Answer){found->attr ? attr_from_wire(found->attr) : (Attr){0}, valid_us, valid_us};
    if (query->target && found->attr)
        *query->target = g_strdup(bytes_text(found->attr->target));
}

/* Returns false if it is not a station's to answer. Otherwise sets `*answered`. */
static bool ask_station(Client *client, const Query *query, Answer *answer, bool *answered, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    void *found = NULL;
    if (!home_read(client->session, method_of(query), request_of(client, query, arena), &found, arena, error))
        return false;
    if (found)
        take_found(query, found, HOME_VALID_US, answer);
    *answered = found;
    return true;
}

static bool ask_manager(Client *client, const Query *query, Answer *answer, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    uint64_t ticket = cache_ticket(client->session->cache);
    const Atlas__Found *found = (query->briefly ? session_read_briefly : session_read)(
        client->session, method_of(query), request_of(client, query, arena), arena, error);
    if (!found)
        return false;
    for (size_t i = 0; i < found->n_nearby; i++)
        cache_put_listing(client->session->cache, ticket, found->nearby[i], false);
    cache_put_found(client->session->cache, ticket, query->dir, query->name, found);
    if (!answer_from_cache(client, query, answer))
        take_found(query, found, 0, answer);
    return true;
}

static bool fetch_answer(Client *client, const Query *query, bool cache_only, Answer *answer, GError **error)
{
    bool answered = false;
    if (client->session->station && ask_station(client, query, answer, &answered, error))
        return answered;
    if (answer_from_cache(client, query, answer))
        return true;
    if (cache_only)
        return false;
    if (query->name && !query->nearby_count &&
        cache_wants_listing(client->session->cache, query->dir, tiles_is_level(client->tiles, query->dir))) {
        g_autoptr(Listing) listing = listing_new(client, query->dir);
        if (!listing_get(listing, MAX_UNASKED_ENTRIES, &(DirEntry){0}, error))
            return false;
        if (answer_from_cache(client, query, answer))
            return true;
    }
    return ask_manager(client, query, answer, error);
}

/* A file that is being written here has a size and times that the manager has not heard yet. If it has none,
 * they may have been committed just after the answer was read, which is then read again. */
static bool answer_query(Client *client, const Query *query, bool cache_only, Answer *answer, GError **error)
{
    uint64_t ticket = cache_ticket(client->session->cache);
    if (!fetch_answer(client, query, cache_only, answer, error))
        return false;
    if (!S_ISREG(answer->attr.mode) || contents_amend(client->contents, &answer->attr) ||
        !cache_has_changed(client->session->cache, answer->attr.ino, ticket))
        return true;
    if (!fetch_answer(client, query, cache_only, answer, error))
        return false;
    contents_amend(client->contents, &answer->attr);
    return true;
}

bool names_look_up(Client *client, uint64_t dir, const char *name, Answer *answer, GError **error)
{
    Atlas__TileRange nearby[TILES_MAX_NEARBY];
    Query query = {dir, name, .nearby = nearby,
                   .nearby_count = tiles_prefetch(client->tiles, dir, name, nearby)};
    return name_check(bytes_of(name), error) && answer_query(client, &query, false, answer, error);
}

bool names_peek(Client *client, uint64_t dir, const char *name, Answer *answer)
{
    return answer_query(client, &(Query){.dir = dir, .name = name}, true, answer, NULL);
}

bool names_get_attr(Client *client, uint64_t ino, Answer *answer, GError **error)
{
    g_autoptr(GError) cause = NULL;
    bool is_open = contents_get_attr(client->contents, ino, &(Attr){0});
    if (answer_query(client, &(Query){.ino = ino, .briefly = is_open}, false, answer, &cause))
        return true;
    *answer = (Answer){0};
    /* The kernel asks before it reads at the end of a file, so an open file would otherwise need the manager.
     */
    return ((error_is(cause, ENOTCONN) || error_is(cause, EHOSTUNREACH)) &&
            contents_get_attr(client->contents, ino, &answer->attr)) ||
           error_move(error, &cause);
}

char *names_read_link(Client *client, uint64_t ino, GError **error)
{
    g_autofree char *target = NULL;
    Answer answer;
    if (!fetch_answer(client, &(Query){.ino = ino, .target = &target}, false, &answer, error))
        return NULL;
    if (S_ISLNK(answer.attr.mode))
        return g_steal_pointer(&target);
    error_set(error, EINVAL, "not a symbolic link");
    return NULL;
}

bool names_peek_inode(Client *client, uint64_t ino, Answer *answer, char **target)
{
    return fetch_answer(client, &(Query){.ino = ino, .target = target}, true, answer, NULL);
}

bool names_resolve(Client *client, const char *path, Attr *attr, GError **error)
{
    g_autofree char *clean = g_canonicalize_filename(path, "/");
    g_auto(GStrv) names = g_strsplit(clean, "/", -1);
    Answer answer;
    if (!names_get_attr(client, ROOT_INO, &answer, error))
        return false;
    for (char **name = names; *name; name++) {
        if (**name && (!names_look_up(client, answer.attr.ino, *name, &answer, error) ||
                       (!answer.attr.ino && !fail_code(error, ENOENT))))
            return fail_prefix(error, "%s", path);
    }
    *attr = answer.attr;
    return true;
}

/* Carries out an operation, and answers with the inode that it made or changed. */
static bool change(Client *client, Atlas__Op *op, uint64_t dir, const char *name, Answer *answer,
                   GError **error)
{
    Attr attr;
    if (!delegate_or_call(client->session, op, false, &attr, error))
        return false;
    Query query = {.dir = dir, .name = name, .ino = attr.ino};
    if (!answer_query(client, &query, true, answer, NULL) || answer->attr.ino != attr.ino) {
        *answer = (Answer){.attr = attr};
        contents_amend(client->contents, &answer->attr);
    }
    return true;
}

bool names_make(Client *client, const NewInode *inode, Answer *answer, GError **error)
{
    Atlas__Make make = make_op_of(inode);
    if (make.target.len > MAX_TARGET_BYTES)
        return fail_code(error, ENAMETOOLONG);
    make.ino = home_or_new_id(client->session, inode->dir, error);
    return make.ino && change(client, &OP(MAKE, make, &make), inode->dir, inode->name, answer, error);
}

bool names_link(Client *client, uint64_t ino, uint64_t dir, const char *name, bool replace, Answer *answer,
                GError **error)
{
    Atlas__Link link = MESSAGE(link, .ino = ino, .dir = dir, .name = bytes_of(name), .replace = replace);
    return change(client, &OP(LINK, link, &link), dir, name, answer, error);
}

bool names_unlink(Client *client, uint64_t dir, const char *name, bool directory, GError **error)
{
    return delegate_unlink(client->session, dir, name, directory, error);
}

static bool move_name(Client *client, uint64_t dir, const char *name, uint64_t new_dir, const char *new_name,
                      unsigned flags, Atlas__Make *whiteout, Attr *moved, GError **error)
{
    if (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_EXCHANGE))
        return fail(error, EINVAL, "only RENAME_NOREPLACE and RENAME_EXCHANGE are supported");
    Atlas__Rename rename =
        MESSAGE(rename, .dir = dir, .name = bytes_of(name), .new_dir = new_dir,
                .new_name = bytes_of(new_name), .no_replace = (flags & RENAME_NOREPLACE) != 0,
                .exchange = (flags & RENAME_EXCHANGE) != 0, .whiteout = whiteout);
    return delegate_or_call(client->session, &OP(RENAME, rename, &rename), false, moved, error);
}

bool names_rename(Client *client, uint64_t dir, const char *name, uint64_t new_dir, const char *new_name,
                  unsigned flags, Attr *moved, GError **error)
{
    return move_name(client, dir, name, new_dir, new_name, flags, NULL, moved, error);
}

bool names_rename_leaving(Client *client, const NewInode *whiteout, uint64_t new_dir, const char *new_name,
                          unsigned flags, Attr *moved, GError **error)
{
    Atlas__Make make = make_op_of(whiteout);
    return move_name(client, whiteout->dir, whiteout->name, new_dir, new_name, flags, &make, moved, error);
}

bool names_set_attr(Client *client, Atlas__SetAttr *set, Answer *answer, GError **error)
{
    /* Writes made so far must not set the time again when they are reported. */
    if (set->fields & ATLAS__SET_ATTR__FIELD__MTIME &&
        !contents_set_mtime(client->contents, set->ino, set->mtime_ns, error))
        return false;
    return change(client, &OP(SET_ATTR, set_attr, set), 0, NULL, answer, error);
}

bool names_sync(Client *client, uint64_t ino, GError **error)
{
    if (!home_or_sync(client->session, error))
        return false;
    int code = failures_take(client->session->failures, ino);
    return !code || failures_report(code, error);
}
