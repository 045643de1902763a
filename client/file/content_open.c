/* Opening and closing a Content: taking its hold at the manager, giving it its Backing, and moving a
 * staged file to a site. client/file/content.h describes the states. */
#include "client/file/content.h"

#include "base/error.h"
#include "base/paths.h"
#include "client/objects/site_table.h"
#include "client/readcache/small_file_fetch.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/delegate.h"
#include "client/session/failures.h"

#include <inttypes.h>

/* Each commit of a staged file sends all of it, so only a very small one is staged again. */
#define MAX_RESTAGED_BYTES (64 * KIB)

enum {
    /* Other clients' opens and closes can undo what the manager has prepared. */
    MAX_PREPARATIONS = 8,
    PREPARATIONS_FOR_A_VERSION = 4
};

uint64_t content_version_of(const Location *location)
{
    return location->object * UINT64_C(0x9e3779b97f4a7c15) + ((uint64_t)location->pack_start << 32) +
           location->generation;
}

void content_follow_extents(Content *content)
{
    assert_write_locked(&content->backing.lock);
    assert_locked(&content->state.lock);
    Replica *whole = extents_whole(content->backing.extents);
    uint64_t generation = content->state.location.generation;
    content->backing.serial++;
    content->state.direct_fd = whole ? replica_fd(whole) : -1;
    g_clear_pointer(&content->state.tags, g_array_unref);
    if (!content->backing.extents)
        return;
    content->state.location = extents_location(content->backing.extents);
    content->state.location.generation = generation;
    content->state.tags = whole ? NULL : extents_tags(content->backing.extents);
}

/* Gives the content its bytes, in `memory` or in `extents`, as those of `attr`. */
static void set_backing(Content *content, const Attr *attr, GByteArray *memory, Extents *extents)
{
    assert_locked(&content->open.lock);
    g_assert(!memory || !extents);
    g_rw_lock_writer_lock(&content->backing.lock);
    g_mutex_lock(&content->state.lock);
    GByteArray *old_memory = content->backing.memory;
    budget_charge(&content->contents->memory, memory ? memory->len : 0);
    Extents *old_extents = content->backing.extents == extents ? NULL : content->backing.extents;
    content->backing.memory = memory;
    content->backing.extents = extents;
    content->backing.staged = false;
    content->state.pinned &= extents && !old_extents;
    content->state.location = attr->location;
    content_follow_extents(content);
    content->state.version = content_version_of(&attr->location);
    content->state.outdated = false;
    if (content->state.dirty) {
        content->state.size =
            content->state.truncated ? content->state.size : MAX(content->state.size, attr->size);
    } else {
        content->state.size = attr->size;
        content->state.blocks = attr->blocks;
        content->state.mtime_ns = attr->mtime_ns;
        content->state.changed_ns = attr->ctime_ns;
    }
    g_mutex_unlock(&content->state.lock);
    g_rw_lock_writer_unlock(&content->backing.lock);
    budget_release(&content->contents->memory, old_memory ? old_memory->len : 0);
    g_clear_pointer(&old_memory, g_byte_array_unref);
    g_clear_pointer(&old_extents, extents_free);
}

static void set_hold(Content *content, uint64_t handle, bool write)
{
    LOCK_STATE(content);
    bool starts_writing = write && !content->state.write_hold;
    content->state.handle = handle;
    content->state.write_hold |= write;
    if (starts_writing)
        content_start_observing(content);
}

static void set_staged(Content *content)
{
    g_rw_lock_writer_lock(&content->backing.lock);
    g_assert(content->backing.memory && content->state.write_hold);
    content->backing.staged = true;
    content->backing.changed_from = content->backing.changed_to = 0;
    g_rw_lock_writer_unlock(&content->backing.lock);
}

static GByteArray *memory_of(Client *client, const Attr *attr)
{
    if (!attr->size)
        return g_byte_array_new();
    GBytes *body = small_file_get(client, &attr->location);
    return body ? g_bytes_unref_to_array(body) : NULL;
}

static bool is_current(Content *content, const Attr *attr)
{
    LOCK_STATE(content);
    const Location *own = &content->state.location;
    return (content->backing.memory ||
            (content->backing.extents && location_includes(&attr->location, own))) &&
           !content->state.outdated && location_same_bytes(own, &attr->location);
}

static bool reopen(Content *content, bool write, GError **error)
{
    WRITE_LOCK_BACKING(content);
    return extents_open(content->backing.extents, write, false, error);
}

static Extents *extents_of(const Content *content, const Opened *opened, GError **error)
{
    return extents_new(content->client->session->site_table, &opened->attr,
                       opened->result ? result_subject(opened->result) : NULL, error);
}

static Extents *open_extents(const Content *content, const Opened *opened, bool write, GError **error)
{
    g_autoptr(Extents) extents = extents_of(content, opened, error);
    return extents && extents_open(extents, write, false, error) ? g_steal_pointer(&extents) : NULL;
}

bool content_attach(Content *content, const Opened *opened, bool write, GError **error)
{
    assert_locked(&content->open.lock);
    g_mutex_lock(&content->state.lock);
    content->state.last_heard = opened->attr;
    g_mutex_unlock(&content->state.lock);
    const Attr *attr = &opened->attr;
    if (content->backing.extents && (content->state.pinned || content->state.write_hold) &&
        location_includes(&attr->location, &content->state.location)) {
        if (write && !reopen(content, true, error))
            return false;
        extents_refresh(content->backing.extents,
                        content->state.dirty ? MAX(content->state.size, attr->size) : attr->size);
        set_backing(content, attr, NULL, content->backing.extents);
        return true;
    }
    /* Only the manager can say that the replica which the kernel is using is still good. */
    if (content->state.pinned && !opened->result)
        return fail_code(error, EAGAIN);
    g_autoptr(Extents) extents = extents_of(content, opened, error);
    if (!extents)
        return false;
    /* An empty object is opened if it can be, so that the kernel may use it when a writer comes. */
    bool direct = !write && attr->location.site && extents_open(extents, false, true, NULL);
    GByteArray *memory = write || direct ? NULL : memory_of(content->client, attr);
    if (!memory && !direct && !extents_open(extents, write, false, error))
        return false;
    set_backing(content, attr, memory, memory ? NULL : g_steal_pointer(&extents));
    return true;
}

/* A file that is open for reading may have come into a station's home since, or left it. */
static void move_hold(Content *content, bool at_home)
{
    LOCK_STATE(content);
    Atlas__Close close = MESSAGE(close, .handle = content->state.handle);
    if (content->state.at_home != at_home && content->open.opens)
        home_or_post(content->client->session, &OP(CLOSE, close, &close), content->state.at_home);
    content->state.at_home = at_home;
}

/* For an operation that takes the content's hold. */
static const Atlas__Result *call_for_room(Content *content, Atlas__Op *op, Arena *arena, GError **error)
{
    Session *session = content->client->session;
    g_autoptr(GError) cause = NULL;
    bool at_home = content->state.at_home && content->state.write_hold;
    const Atlas__Result *result = home_or_call(session, op, &at_home, arena, &cause);
    if (!result && session_reclaim(session, at_home, &cause))
        result = home_or_call(session, op, &at_home, arena, &cause);
    if (result || !content->open.opens)
        move_hold(content, at_home);
    if (!result)
        error_move(error, &cause);
    return result;
}

bool content_ask(Content *content, Atlas__Open *open, Opened *opened, Arena *arena, GError **error)
{
    assert_locked(&content->open.lock);
    Atlas__Placed held = location_to_placed(&content->state.location);
    Atlas__Open request = open ? *open : (Atlas__Open)ATLAS__OPEN__INIT;
    request.ino = content->ino;
    request.handle = content->state.handle ? content->state.handle : contents_new_handle(content->contents);
    request.held =
        content->state.pinned || (content->state.write_hold && content->backing.extents) ? &held : NULL;
    if (request.held && content->state.tags) {
        request.prefer = (uint32_t *)content->state.tags->data;
        request.n_prefer = content->state.tags->len;
    }
    /* If the call times out the hold may be taken all the same, so it has to be given up in any case. */
    set_hold(content, request.handle, false);
    content->open.open_seq = 0;
    opened->result = call_for_room(content, &OP(OPEN, open, &request), arena, error);
    if (!opened->result || !result_subject(opened->result))
        return opened->result && fail(error, EIO, "the manager's answer is malformed");
    opened->attr = attr_from_wire(result_subject(opened->result));
    if (request.write && !opened->result->unready)
        content_note_allowance(content, opened->result);
    return true;
}

static bool prepare(Content *content, bool fresh, Arena *arena, GError **error)
{
    Atlas__PrepareRequest request =
        MESSAGE(prepare_request, .ino = content->ino, .write = true, .fresh = fresh);
    /* Copying an adopted file takes as long as it takes. */
    g_autoptr(GError) cause = NULL;
    for (int64_t started_us = clock_now_us();
         !rpc_call(content->client->session->manager, "Prepare", &request, RPC_NO_TIMEOUT, arena, &cause);)
        if (!session_should_retry(content->client->session, started_us, &cause, error))
            return false;
    return true;
}

/* Asks for the replicas that are in reach and whole. Sets `*sound` if there are such. */
static bool ask_for_sound(Content *content, const Atlas__Open *open, Opened *opened, bool *sound,
                          Arena *arena, GError **error)
{
    g_autoptr(Extents) extents = extents_of(content, opened, error);
    *sound = extents && extents_choose_sound(extents, opened->result->shared);
    if (!*sound)
        return extents;
    g_autoptr(GArray) tags = extents_tags(extents);
    Atlas__Open sure = *open;
    sure.cautious = false;
    sure.prefer = (uint32_t *)tags->data;
    sure.n_prefer = tags->len;
    return content_ask(content, &sure, opened, arena, error);
}

/* Once it is open for writing, a file has only the replicas that were chosen, so they are looked at first. */
static bool ask_to_write(Content *content, Atlas__Open *open, Opened *opened, Arena *arena, GError **error)
{
    open->write = open->cautious = true;
    for (int prepared = 0, doubted = 0;; prepared++) {
        bool sound = true;
        open->fresh &= prepared < PREPARATIONS_FOR_A_VERSION;
        if (!content_ask(content, open, opened, arena, error) ||
            (opened->result->unready && !opened->result->unprepared &&
             !ask_for_sound(content, open, opened, &sound, arena, error)))
            return false;
        if (!opened->result->unready)
            break;
        if (prepared == MAX_PREPARATIONS || (!sound && doubted++))
            return fail(error, EIO, "no replica of inode %" PRIu64 " that is whole can be reached",
                        content->ino);
        if (!prepare(content, open->fresh, arena, error))
            return false;
    }
    open->fresh = content->open.fresh = false;
    return true;
}

/* Attaches an object that has nothing worth keeping, or else has the manager place it elsewhere. */
static bool attach_or_move(Content *content, Atlas__Open *open, Opened *opened, Arena *arena, GError **error)
{
    for (;;) {
        g_autoptr(GError) cause = NULL;
        if (content_attach(content, opened, true, &cause))
            return true;
        /* A file in a home has no other site to go to. */
        if (content->state.at_home)
            return session_reclaim(content->client->session, true, &cause)
                       ? content_attach(content, opened, true, error)
                       : error_move(error, &cause);
        uint32_t failed = opened->attr.location.site;
        if (content->state.pinned || (opened->attr.size && !open->discard))
            return error_move(error, &cause);
        MESSAGE_APPEND(arena, open, avoid, failed);
        if (!content_ask(content, open, opened, arena, NULL) || opened->attr.location.site == failed)
            return error_move(error, &cause);
    }
}

/* Only what changed is written, since another client may be writing elsewhere in the file by now. */
static bool write_out(Content *content, Extents *extents, GError **error)
{
    assert_write_locked(&content->backing.lock);
    const GByteArray *memory = content->backing.memory;
    uint64_t end = MIN(content->backing.changed_to, memory->len);
    if (content->state.truncated &&
        !extents_call(extents, OBJECT_CALL(TRUNCATE, .offset = memory->len), &(Atlas__ObjectState){0}, error))
        return false;
    if (content->backing.appended) {
        for (uint64_t done = content->backing.changed_from; done < end;) {
            ssize_t count =
                extents_append(extents, memory->data + done, end - done, &(uint64_t){done}, error);
            if (count < 0)
                return false;
            done += (size_t)count;
        }
        return true;
    }
    for (uint64_t offset = content->backing.changed_from; offset < end; offset += MIB)
        if (!extents_write(extents, memory->data + offset, MIN(MIB, end - offset), offset, error))
            return false;
    return true;
}

/* What was committed from memory went to its site unsynced, and the site may have lost power since. It is
 * then written again, unless another client has had the file meanwhile. */
static bool check_committed(Content *content, const Opened *opened, Extents *extents, GError **error)
{
    assert_write_locked(&content->backing.lock);
    uint64_t stored = 0;
    if (content->backing.changed_to - content->backing.changed_from >= content->backing.memory->len)
        return true;
    if (!extents_measure(extents, &stored, error))
        return false;
    if (stored >= opened->attr.size)
        return true;
    Location expected = content->state.location;
    expected.generation++;
    if (opened->result->shared || !location_same_bytes(&expected, &opened->attr.location))
        return fail(error, EIO, "its site has lost bytes that had been written");
    content->backing.changed_from = 0;
    content->backing.changed_to = content->backing.memory->len;
    content->backing.appended = false;
    return true;
}

bool content_unstage(Content *content, GError **error)
{
    assert_locked(&content->open.lock);
    g_autoptr(Arena) arena = content->backing.staged ? arena_new() : NULL;
    Atlas__Open open = MESSAGE(open, .fresh = content->open.fresh);
    Opened opened = {0};
    for (uint32_t failed = 0; content->backing.staged; failed = opened.attr.location.site) {
        g_autoptr(GError) cause = NULL;
        if (!ask_to_write(content, &open, &opened, arena, error))
            return false;
        g_autoptr(Extents) extents = open_extents(content, &opened, true, &cause);
        g_rw_lock_writer_lock(&content->backing.lock);
        /* A writer that finds it neither staged nor on a site waits for the OpenState's lock. */
        content->backing.staged = !extents || !check_committed(content, &opened, extents, &cause) ||
                                  !write_out(content, extents, &cause);
        g_rw_lock_writer_unlock(&content->backing.lock);
        if (!content->backing.staged)
            set_backing(content, &opened.attr, NULL, g_steal_pointer(&extents));
        else if (opened.attr.size || opened.attr.location.site == failed)
            return error_move(error, &cause);
        MESSAGE_APPEND(arena, &open, avoid, opened.attr.location.site);
    }
    return true;
}

/* Returns false if the file is not private, or its bytes are not at hand. */
static bool stage_again(Content *content, bool discard)
{
    Client *client = content->client;
    Answer known;
    if (content->backing.extents || !cache_get(client->session->cache, content->ino, &known, NULL) ||
        known.attr.size > MAX_RESTAGED_BYTES)
        return false;
    g_autoptr(GByteArray) memory =
        discard && !content->open.opens ? g_byte_array_new() : memory_of(client, &known.attr);
    uint64_t handle = content->state.handle ? content->state.handle : contents_new_handle(content->contents);
    Attr attr;
    if (!memory || !delegate_open(client->session, content->ino, handle, true, &attr))
        return false;
    content->open.open_seq = 0;
    set_backing(content, &attr, g_steal_pointer(&memory), NULL);
    set_hold(content, handle, true);
    set_staged(content);
    content->open.fresh = true;
    return true;
}

bool content_attach_replica(Content *content, GError **error)
{
    assert_locked(&content->open.lock);
    if (content->backing.extents || !content->state.size)
        return true;
    g_autoptr(Arena) arena = arena_new();
    Opened opened;
    Extents *extents = content_ask(content, NULL, &opened, arena, error)
                           ? open_extents(content, &opened, false, error)
                           : NULL;
    if (extents)
        set_backing(content, &opened.attr, NULL, extents);
    return extents;
}

/* The kernel would take an object that is too short for the whole file. */
static bool check_length(Content *content, GError **error)
{
    struct stat actual;
    for (Failover failover = {0}; !failover.ends_early;) {
        g_autoptr(GError) cause = NULL;
        failover.serial = content->backing.serial;
        if (content->state.direct_fd < 0 || (fstat(content->state.direct_fd, &actual) == 0 &&
                                             (uint64_t)actual.st_size >= content->state.size))
            break;
        if (!content_fail_over(content, &failover, 0, &cause, error))
            return false;
    }
    return true;
}

static bool attach_for_reading(Content *content, const Opened *opened, GError **error)
{
    /* What this client wrote comes before what it now learns of. */
    return is_current(content, &opened->attr) ||
           ((!content->state.write_hold || content_commit(content, false, error)) &&
            content_attach(content, opened, content->open.writers, error) && check_length(content, error));
}

static bool open_for_reading(Content *content, GError **error)
{
    Client *client = content->client;
    Answer known;
    if (content->state.handle && cache_get(client->session->cache, content->ino, &known, NULL) &&
        is_current(content, &known.attr))
        return true;
    Opened opened = {0};
    if (!content->state.handle) {
        uint64_t handle = contents_new_handle(content->contents);
        content->open.open_seq = delegate_open(client->session, content->ino, handle, false, &opened.attr);
        if (content->open.open_seq)
            set_hold(content, handle, false);
        /* A file that is still in the journal has no site to be read from until it has been sent. */
        if (content->open.open_seq && attach_for_reading(content, &opened, NULL))
            return true;
        set_backing(content, &(Attr){0}, NULL, NULL);
    }
    g_autoptr(Arena) arena = arena_new();
    return (!content->state.write_hold || content_commit(content, false, error)) &&
           content_ask(content, NULL, &opened, arena, error) && attach_for_reading(content, &opened, error);
}

static bool open_for_writing(Content *content, bool discard, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Open open = ATLAS__OPEN__INIT;
    open.gives_way = open.fresh = true;
    open.discard = discard;
    Opened opened;
    if (!content_commit(content, false, error) || !ask_to_write(content, &open, &opened, arena, error))
        return false;
    if (content->open.writers)
        return attach_for_reading(content, &opened, error);
    open.gives_way = open.cautious = false;
    bool attached = attach_or_move(content, &open, &opened, arena, error);
    set_hold(content, content->state.handle, true);
    return attached;
}

bool content_open(Content *content, bool write, bool discard, GError **error)
{
    assert_locked(&content->open.lock);
    if (content->backing.staged && delegate_is_private(content->client->session, content->ino)) {
        content->open.fresh |= write;
        return true;
    }
    if (!content_unstage(content, error))
        return false;
    if (!write)
        return open_for_reading(content, error);
    return stage_again(content, discard) || open_for_writing(content, discard, error);
}

/* Makes the object where JRAP says, if that site is mounted here. Sets `*distant` if it is not. */
static Replica *place_directly(Content *content, GBytes *sites, Location *location, bool *distant)
{
    Client *client = content->client;
    g_autoptr(GError) cause = NULL;
    *location = (Location){
        .object = session_new_id(client->session, NULL), .generation = 1, .tag = replica_new_tag()};
    location->site = location->object ? site_table_choose(client->session->site_table, sites, NULL, 0) : 0;
    if (!location->site)
        return NULL;
    Replica *replica =
        replica_open_direct(client->session->site_table, location, NULL, REPLICA_CREATE, &cause);
    if (!replica)
        site_table_correct_bytes(client->session->site_table, location->site, 0);
    *distant = error_is(cause, EREMOTE);
    return replica;
}

void content_correct_placement(Content *content, uint64_t size)
{
    assert_locked(&content->open.lock);
    if (content->open.reserved_site)
        site_table_correct_bytes(content->client->session->site_table, content->open.reserved_site, size);
    content->open.reserved_site = 0;
}

static bool create_under_lease(Content *content, Atlas__Make *make, Attr *attr)
{
    g_autoptr(GBytes) sites = make->name.len ? delegate_sites(content->client->session, make->dir) : NULL;
    Location location;
    bool distant = false;
    Replica *replica = sites ? place_directly(content, sites, &location, &distant) : NULL;
    if (!replica && !distant)
        return false;
    Atlas__Placed placed = location_to_placed(&location);
    make->placed = replica ? &placed : NULL;
    bool made = delegate(content->client->session, &OP(MAKE, make, make), NULL, attr);
    make->placed = NULL;
    content->open.reserved_site = replica ? location.site : 0;
    if (!made) {
        content_correct_placement(content, 0);
        g_clear_pointer(&replica, replica_discard);
        return false;
    }
    set_backing(content, attr, replica ? NULL : g_byte_array_new(),
                replica ? extents_wrap(content->client->session->site_table, &location, replica) : NULL);
    set_hold(content, make->handle, true);
    if (!replica)
        set_staged(content);
    return true;
}

bool content_create(Content *content, const NewInode *inode, uint64_t size_hint, Attr *attr, GError **error)
{
    assert_locked(&content->open.lock);
    Client *client = content->client;
    Atlas__Make make = make_op_of(inode);
    make.ino = content->ino;
    make.handle = contents_new_handle(content->contents);
    make.size_hint = size_hint;
    if (create_under_lease(content, &make, attr))
        return true;

    g_autoptr(Arena) arena = arena_new();
    Atlas__Op op = OP(MAKE, make, &make);
    op.time_ns = clock_wall_ns();
    const Atlas__Result *result = call_for_room(content, &op, arena, error);
    set_hold(content, make.handle, true);
    if (!result || !result_subject(result))
        return result && fail(error, EIO, "the manager's answer is malformed");
    Opened opened = {attr_from_wire(result_subject(result)), result};
    content_note_allowance(content, result);
    Atlas__Open open = MESSAGE(open, .write = true, .dir = inode->dir, .size_hint = size_hint);
    if (attach_or_move(content, &open, &opened, arena, error)) {
        *attr = opened.attr;
        content->open.reserved_site =
            site_table_count_new_file(client->session->site_table, attr->location.site) ? attr->location.site
                                                                                        : 0;
        return true;
    }
    if (make.name.len)
        delegate_unlink(client->session, inode->dir, inode->name, false, NULL);
    return false;
}

/* The WriteState stays locked, so that the hold cannot be reclaimed after this. */
static void give_up_hold(Content *content, uint64_t handle)
{
    assert_locked(&content->state.lock);
    Batcher *batcher = content->client->session->batcher;
    Atlas__Close close =
        MESSAGE(close, .handle = handle,
                .abandon = content->state.dirty || (content->state.unsure && content->state.direct_fd < 0));
    content->state.unsure = false;
    if (!content->open.open_seq || !batcher_cancel(batcher, content->open.open_seq))
        home_or_post(content->client->session, &OP(CLOSE, close, &close), content->state.at_home);
    content->open.open_seq = 0;
}

static void report_loss(Content *content, const GError *error)
{
    Batcher *batcher = content->client->session->batcher;
    failures_note(content->client->session->failures, content->ino, error_is(error, ENOSPC) ? ENOSPC : EIO);
    batcher_report(batcher, "writes to inode %" PRIu64 " may be incomplete: %s", content->ino,
                   error->message);
}

static bool stop_writing(Content *content)
{
    g_autoptr(GError) error = NULL;
    content_commit(content, false, &error);
    if (content->backing.extents && reopen(content, false, NULL) && content->state.pinned &&
        replica_has_writers(extents_whole(content->backing.extents))) {
        LOCK_STATE(content);
        /* A store to a page that is already dirty does not change the object's time. */
        content->state.racy = true;
        return false;
    }
    if (!error && content->state.pinned)
        content_commit(content, true, &error);
    if (error)
        report_loss(content, error);

    g_rw_lock_writer_lock(&content->backing.lock);
    content->backing.staged = false;
    g_rw_lock_writer_unlock(&content->backing.lock);
    LOCK_STATE(content);
    uint64_t old = content->state.handle;
    content->state.handle = content->open.opens ? contents_new_handle(content->contents) : 0;
    if (content->open.opens) {
        Atlas__Open open = MESSAGE(open, .ino = content->ino, .handle = content->state.handle);
        home_or_post(content->client->session, &OP(OPEN, open, &open), content->state.at_home);
    }
    give_up_hold(content, old);
    content->state.outdated |= content->state.dirty;
    content->state.write_hold = content->state.limited = content->state.dirty = content->state.truncated =
        content->state.racy = false;
    return true;
}

bool content_close_idle(Content *content)
{
    assert_locked(&content->open.lock);
    if (!content->open.writers && content->state.write_hold && !stop_writing(content))
        return false;
    if (!content->open.writers)
        content_correct_placement(content, 0);
    if (content->open.opens)
        return true;
    set_backing(content, &(Attr){0}, NULL, NULL);
    LOCK_STATE(content);
    if (content->state.handle)
        give_up_hold(content, content->state.handle);
    content->state.handle = 0;
    content->state.locks_lost = false;
    return true;
}
