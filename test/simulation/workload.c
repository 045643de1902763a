#include "test/simulation/workload.h"

#include "base/error.h"
#include "client/namespace/names.h"
#include "client/namespace/xattrs.h"
#include "test/simulation/run.h"
#include "test/simulation/scheduler.h"

#include <inttypes.h>
#include <stdio.h>

/* What reading the clock may add to a call. */
#define SLACK_US (10 * MILLISECOND_US)

enum {
    MAX_AREAS = MAX_CLIENTS + 2,
    HOME_AREA = 0,
    MAX_BURST = 16,
    /* A user's calls are on the inodes that it has met most recently. */
    RECENT_INODES = 3
};

typedef struct {
    unsigned readers, writers; /* a bit for each client */
    uint64_t inos[MAX_TAGS];   /* 0 until a client has seen it */
    bool taken[MAX_TAGS];
} Area;

typedef struct {
    Tag dirs[RECENT_INODES], files[RECENT_INODES];
    bool changing; /* the kernel lets one thread at a time change a directory */
} View;

struct User {
    Client *client;
    unsigned number;
    View views[MAX_AREAS];
};

static Area areas[MAX_AREAS];
static unsigned area_count;
static double sync_percent, crowd_percent;
static unsigned last_changer, crowded_area;
static unsigned station = NO_CLIENT;
static bool stopping;

static void add_area(Client *admin, unsigned readers, unsigned writers)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *name = g_strdup_printf("area%u", area_count);
    Answer made;
    if (!names_make(admin,
                    &(NewInode){.dir = ROOT_INO, .name = name, .mode = S_IFDIR | TOP_MODE, .uid = TOP_TAG},
                    &made, &error))
        run_fail("make %s: %s", name, error->message);
    run_trace("%s has the readers %#x and the writers %#x", name, readers | writers, writers);
    areas[area_count++] = (Area){readers | writers, writers, .inos[TOP_TAG] = made.attr.ino};
}

static void add_home(Client *admin, unsigned readers, const char *site)
{
    g_autoptr(GError) error = NULL;
    station = STATION;
    add_area(admin, readers, 1U << STATION);
    Atlas__Xattr policy = MESSAGE(xattr, .name = bytes_of("user.atlas.home"), .value = bytes_of(site));
    Atlas__SetXattrs set = MESSAGE(set_xattrs, .ino = areas[HOME_AREA].inos[TOP_TAG], .n_xattrs = 1,
                                   .xattrs = (Atlas__Xattr *[]){&policy});
    if (!xattrs_set(admin, &set, &error))
        run_fail("make a home: %s", error->message);
}

void workload_start(Client *admin, unsigned client_count, const char *site)
{
    unsigned everyone = (1U << client_count) - 1;
    unsigned writers = site ? everyone & ~(1U << STATION) : everyone;
    sync_percent = CHOOSE_FROM(double, 1, 5, 20);
    crowd_percent = CHOOSE_FROM(double, 0, 5, 20);
    if (site)
        add_home(admin, everyone, site);
    add_area(admin, everyone, writers);
    if (chance(50))
        add_area(admin, everyone, (1 + choose(everyone)) & writers);
    for (unsigned client = 0; client < client_count; client++)
        if (client != station)
            add_area(admin, chance(50) ? choose(everyone + 1) : 0, 1U << client);
}

User *workload_new_user(Client *client, unsigned number)
{
    return g_memdup2(&(User){.client = client, .number = number}, sizeof(User));
}

void workload_stop(void)
{
    stopping = true;
}

unsigned workload_await_change(void)
{
    scheduler_wait(&last_changer, scheduler_now_us() + 3 * SECOND_US);
    return last_changer;
}

static void announce_change(const User *user)
{
    last_changer = user->number;
    scheduler_wake(&last_changer);
}

static Tag tag_of(const Area *area, uint64_t ino)
{
    for (Tag tag = TOP_TAG; tag < MAX_TAGS; tag++)
        if (area->inos[tag] == ino)
            return tag;
    return ANY_TAG;
}

/* Returns the inode's tag, having checked that tags and inode numbers go together one to one. */
static Tag meet(User *user, unsigned number, const Attr *attr)
{
    Area *area = &areas[number];
    Tag tag = (Tag)attr->uid;
    if (attr->uid >= MAX_TAGS || tag_of(area, attr->ino) != (area->inos[tag] ? tag : ANY_TAG))
        run_fail("in area%u, inode %" PRIu64 " turns up as #%u", number, attr->ino, attr->uid);
    area->inos[tag] = attr->ino;
    Tag *recent = S_ISDIR(attr->mode) ? user->views[number].dirs : user->views[number].files;
    if (!memchr(recent, tag, RECENT_INODES))
        recent[choose(RECENT_INODES)] = tag;
    return tag;
}

static bool list(Client *client, const Area *area, Op *op, GError **error)
{
    g_autoptr(Listing) listing = listing_new(client, area->inos[op->dir]);
    DirEntry entry;
    for (size_t i = 0; listing_get(listing, i, &entry, error); i++) {
        if (!entry.ino)
            return true;
        uint8_t name = 0;
        while (name < NAME_COUNT && !g_str_equal(name_text(name), entry.name))
            name++;
        if (name == NAME_COUNT || op->entries[name])
            run_fail("a listing has the name '%s' once too often", entry.name);
        op->entries[name] = tag_of(area, entry.ino);
    }
    return false;
}

static bool call_client(Client *client, const Area *area, Op *op, Answer *answer, GError **error)
{
    uint64_t ino = area->inos[op->inode], dir = area->inos[op->dir];
    const char *name = name_text(op->name);
    Atlas__SetAttr set = ATLAS__SET_ATTR__INIT;
    switch (op->verb) {
    case MAKE:
        return names_make(client, &(NewInode){.dir = dir, .name = name, .mode = op->mode, .uid = op->inode},
                          answer, error);
    case LINK:
        return names_link(client, ino, dir, name, false, answer, error);
    case UNLINK:
    case RMDIR:
        return names_unlink(client, dir, name, op->verb == RMDIR, error);
    case RENAME:
    case RENAME_IF_FREE:
    case EXCHANGE:
        return names_rename(client, dir, name, area->inos[op->new_dir], name_text(op->new_name),
                            op->verb == RENAME     ? 0
                            : op->verb == EXCHANGE ? RENAME_EXCHANGE
                                                   : RENAME_NOREPLACE,
                            &(Attr){0}, error);
    case CHMOD:
        set.ino = ino;
        set.fields = ATLAS__SET_ATTR__FIELD__MODE;
        set.mode = op->mode;
        return names_set_attr(client, &set, answer, error);
    case LOOK_UP:
        return names_look_up(client, dir, name, answer, error);
    case STAT:
        return names_get_attr(client, ino, answer, error);
    default:
        return list(client, area, op, error);
    }
}

static void trace_op(unsigned area, const char *what, const Op *op)
{
    g_autofree char *text = op_describe(op);
    run_trace("area%u %s %s", area, what, text);
}

static Op as_stat(Tag tag, const Attr *attr)
{
    return (Op){.verb = STAT,
                .inode = tag,
                .mode = (uint16_t)attr->mode,
                .links = (uint8_t)attr->nlink,
                .code = attr->nlink ? 0 : ENOENT};
}

/* A clock that stands still while the caller's own machine holds it up. */
static int64_t unstalled_us(void)
{
    return scheduler_now_us() - scheduler_process()->stalled_us;
}

/* Call when a station has answered from its home. */
static void check_promptness(int64_t called_us, const GError *error)
{
    if (rpc_unanswered(error) || error_is(error, EHOSTUNREACH))
        run_fail("a call in the home has needed the link: %s", error->message);
    if (unstalled_us() - called_us > SLACK_US)
        run_fail("a call in the home has waited for more than its own machine");
}

/* Returns the operation with its outcome. */
static Op perform(User *user, unsigned area, Op op)
{
    g_autoptr(GError) error = NULL;
    Answer answer = {0};
    Call *call = history_call(user->number, area, &op);
    trace_op(area, "calls", &call->op);
    int64_t called_us = unstalled_us();
    if (!call_client(user->client, &areas[area], &op, &answer, &error))
        op.code = rpc_unanswered(error) || (user->number == station && error_is(error, EHOSTUNREACH))
                      ? UNANSWERED
                      : error_code(error);
    if (user->number == station && area == HOME_AREA)
        check_promptness(called_us, error);
    Tag found = !op.code && answer.attr.ino ? meet(user, area, &answer.attr) : NO_TAG;
    if (op.verb == LOOK_UP)
        op.inode = found;
    else if (found && found != op.inode)
        run_fail("in area%u, a call on #%u answers with #%u", area, op.inode, found);
    else if (found && op.verb == STAT)
        op = as_stat(found, &answer.attr);
    call->op = op;
    history_return(call);
    trace_op(area, "ends ", &op);
    /* The attributes are a second observation, which may be of another moment than the name. */
    if (found && op.verb == LOOK_UP) {
        Call *stat = history_call(user->number, area, &op);
        *stat = *call;
        stat->op = as_stat(found, &answer.attr);
    }
    return op;
}

static Tag choose_known(const Tag *recent)
{
    Tag tag = recent[choose(RECENT_INODES)];
    return tag ? tag : TOP_TAG;
}

static Tag choose_directory(const View *view)
{
    return chance(50) ? TOP_TAG : choose_known(view->dirs);
}

static Tag take_tag(Area *area)
{
    for (Tag tag = TOP_TAG + 1; tag < MAX_TAGS; tag++) {
        if (!area->taken[tag]) {
            area->taken[tag] = true;
            return tag;
        }
    }
    return NO_TAG;
}

static Op choose_op(Area *area, const View *view, Verb verb)
{
    Op op = {.verb = verb};
    if (verb == MAKE && !(op.inode = take_tag(area)))
        verb = op.verb = LINK;
    if (verb == MAKE || verb == CHMOD)
        op.mode = (uint16_t)(choose(ACCESSPERMS + 1) | (verb == CHMOD ? 0 : chance(35) ? S_IFDIR : S_IFREG));
    if (verb == LINK || verb == CHMOD || verb == STAT)
        op.inode = choose_known(verb == LINK || chance(60) ? view->files : view->dirs);
    if (verb != CHMOD && verb != STAT) {
        op.dir = choose_directory(view);
        op.name = (uint8_t)choose(NAME_COUNT);
    }
    if (verb == RENAME || verb == RENAME_IF_FREE || verb == EXCHANGE) {
        op.new_dir = chance(50) ? op.dir : choose_directory(view);
        op.new_name = (uint8_t)choose(NAME_COUNT);
    }
    return op;
}

static void change(User *user, unsigned number)
{
    Area *area = &areas[number];
    View *view = &user->views[number];
    Verb verb = CHOOSE_FROM(Verb, MAKE, MAKE, MAKE, MAKE, MAKE, LINK, UNLINK, UNLINK, UNLINK, RMDIR, RMDIR,
                            RENAME, RENAME, RENAME, RENAME_IF_FREE, EXCHANGE, CHMOD, CHMOD);
    announce_change(user);
    view->changing = true;
    Op op = perform(user, number, choose_op(area, view, verb));
    view->changing = false;
    announce_change(user);
    if (op.verb == MAKE && op.code > 0 && !area->inos[op.inode])
        area->taken[op.inode] = false;
}

static bool sync_changes(User *user, GError **error)
{
    int64_t called_us = scheduler_tick_us();
    run_trace("calls sync");
    int64_t unstalled_call_us = unstalled_us();
    bool synced = names_sync(user->client, ROOT_INO, error);
    if (user->number == station)
        check_promptness(unstalled_call_us, *error);
    if (!synced)
        return false;
    run_trace("ends  sync");
    history_note_sync(user->number, called_us);
    return true;
}

/* Pauses, and returns the area for the user's next burst. Long pauses let contention end, so that leases are
 * granted again. Some bursts end all pauses and draw others to their area, where the calls then race. */
static unsigned await_burst(const User *user)
{
    bool drawn =
        scheduler_wait(&crowded_area, scheduler_now_us() +
                                          choose_us(chance(50) ? SECOND_US : MILLISECOND_US, 6 * SECOND_US));
    unsigned area = drawn                                   ? crowded_area
                    : user->number == station && chance(60) ? HOME_AREA
                                                            : choose(area_count);
    while (!(areas[area].readers >> user->number & 1))
        area = choose(area_count);
    if (!drawn && chance(crowd_percent)) {
        crowded_area = area;
        scheduler_wake(&crowded_area);
    }
    return area;
}

void *workload_run(void *context)
{
    User *user = context;
    while (!stopping) {
        unsigned area = await_burst(user);
        double change_percent = areas[area].writers >> user->number & 1 ? CHOOSE_FROM(double, 0, 50, 90) : 0;
        for (unsigned left = 1 + choose(MAX_BURST); left && !stopping; left--) {
            View *view = &user->views[area];
            g_autoptr(GError) error = NULL;
            if (chance(change_percent) && !view->changing)
                change(user, area);
            else
                perform(user, area,
                        choose_op(&areas[area], view, CHOOSE_FROM(Verb, LOOK_UP, LOOK_UP, STAT, LIST)));
            if (chance(sync_percent) && !sync_changes(user, &error) && !rpc_unanswered(error))
                run_fail("sync: %s", error->message);
            scheduler_sleep(choose_us(1, 20 * MILLISECOND_US));
        }
    }
    return NULL;
}

void workload_sync(User *user)
{
    g_autoptr(GError) error = NULL;
    if (!sync_changes(user, &error))
        run_fail("sync: %s", error->message);
}

static Op read_into(GString *text, User *user, unsigned area, Op op)
{
    op = perform(user, area, op);
    g_autofree char *line = op_describe(&op);
    if (op.code)
        run_fail("in area%u, with no fault under way: %s", area, line);
    g_string_append_printf(text, "area%u %s\n", area, line);
    return op;
}

static void read_tree(GString *text, User *user, unsigned area, Tag tag)
{
    if (!S_ISDIR(read_into(text, user, area, (Op){.verb = STAT, .inode = tag}).mode))
        return;
    for (uint8_t name = 0; name < NAME_COUNT; name++) {
        Tag found = read_into(text, user, area, (Op){.verb = LOOK_UP, .dir = tag, .name = name}).inode;
        if (found)
            read_tree(text, user, area, found);
    }
    read_into(text, user, area, (Op){.verb = LIST, .dir = tag});
}

char *workload_read_all(User *user)
{
    GString *text = g_string_new(NULL);
    for (unsigned area = 0; area < (user->number == station ? HOME_AREA + 1 : area_count); area++)
        read_tree(text, user, area, TOP_TAG);
    return g_string_free(text, FALSE);
}

Verdict workload_check(void)
{
    Verdict verdict = {0};
    for (unsigned area = 0; area < area_count; area++)
        history_check(area, area == HOME_AREA ? station : NO_CLIENT, &verdict);
    return verdict;
}
