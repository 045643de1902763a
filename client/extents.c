#include "client/extents.h"

#include "base/error.h"
#include "base/io.h"
#include "client/roster.h"
#include "client/stream.h"

#include <fcntl.h>

#define COPY_BYTES MIB

typedef struct {
    uint32_t site, tag;
    char *path; /* NULL for the usual one */
    bool borrowed, failed;
} Choice;

typedef struct {
    uint64_t object, start, end;
    Choice *choices;
    size_t count, chosen;
    Replica *replica;
} Part;

struct Extents {
    Roster *roster;
    uint64_t generation;
    bool irregular, write, tile;
    uint32_t pack_start; /* a file in a pack has one part, which is only read */
    GArray *parts;
    GError *lost;
    GMutex lock;   /* for opening a part, and for what follows */
    uint64_t size; /* kept only where there are several parts */
};

#define LOCK(extents) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(extents)->lock)
#define FOR_EACH_PART(extents)                        \
    for (Part *part = (Part *)(extents)->parts->data; \
         part < (Part *)(extents)->parts->data + (extents)->parts->len; part++)

static void clear_part(void *data)
{
    Part *part = data;
    for (size_t i = 0; i < part->count; i++)
        g_free(part->choices[i].path);
    g_free(part->choices);
    g_clear_pointer(&part->replica, replica_free);
}

void extents_free(Extents *extents)
{
    g_array_unref(extents->parts);
    g_clear_error(&extents->lost);
    g_free(extents);
}

static Extents *new_extents(Roster *roster, const Location *location, uint64_t size)
{
    Extents *extents = g_new(Extents, 1);
    *extents = (Extents){.roster = roster,
                         .generation = location->generation,
                         .irregular = location->irregular,
                         .tile = location->tile,
                         .pack_start = location->pack_start,
                         .parts = g_array_new(FALSE, FALSE, sizeof(Part)),
                         .size = size};
    g_array_set_clear_func(extents->parts, clear_part);
    return extents;
}

static Part part_at(const Location *location, uint64_t start, uint64_t end, Replica *replica)
{
    Part part = {location->object, start, end, g_new0(Choice, 1 + MAX_SPARES), 0, 0, replica};
    part.choices[0] = (Choice){.site = location->site, .tag = location->tag};
    for (part.count = location->site != 0;
         part.count && part.count <= MAX_SPARES && location->spares[part.count - 1].site; part.count++)
        part.choices[part.count] = (Choice){.site = location->spares[part.count - 1].site,
                                            .tag = location->spares[part.count - 1].tag};
    return part;
}

static Part part_from_wire(const Atlas__Extent *extent)
{
    Part part = {extent->object,
                 extent->start,
                 extent->length ? extent->start + extent->length : UINT64_MAX,
                 g_new0(Choice, extent->n_replicas + 1),
                 extent->n_replicas,
                 0,
                 NULL};
    for (size_t i = 0; i < part.count; i++) {
        const Atlas__Replica *replica = extent->replicas[i];
        part.choices[i] = (Choice){replica->site, replica->tag,
                                   replica->path.len ? g_strdup(bytes_text(replica->path)) : NULL,
                                   replica->borrowed, false};
    }
    return part;
}

Extents *extents_wrap(Roster *roster, const Location *location, Replica *replica)
{
    Extents *extents = new_extents(roster, location, 0);
    Part part = part_at(location, 0, UINT64_MAX, replica);
    g_array_append_val(extents->parts, part);
    extents->write = replica != NULL;
    return extents;
}

Extents *extents_new(Roster *roster, const Attr *attr, const Atlas__Attr *wire, GError **error)
{
    if (!attr->location.irregular) {
        Extents *extents = extents_wrap(roster, &attr->location, NULL);
        extents->size = attr->size;
        return extents;
    }
    g_autoptr(Extents) extents = new_extents(roster, &attr->location, attr->size);
    uint64_t end = 0;
    for (size_t i = 0; wire && i < wire->n_extents && wire->extents[i]->start == end &&
                       wire->extents[i]->object_start == attr->location.pack_start;
         i++) {
        Part part = part_from_wire(wire->extents[i]);
        g_array_append_val(extents->parts, part);
        end = part.end;
    }
    if (end == UINT64_MAX)
        return g_steal_pointer(&extents);
    error_set(error, wire ? EIO : EAGAIN, "where part of it lies is not known");
    return NULL;
}

static Part *find_part(const Extents *extents, uint64_t offset)
{
    Part *part = (Part *)extents->parts->data;
    while (offset >= part->end && part->end != UINT64_MAX)
        part++;
    return part;
}

static uint64_t share_of(const Part *part, uint64_t size)
{
    return extent_share(part->start, part->end - part->start, size);
}

static ReplicaMode mode_for(const Extents *extents, const Part *part)
{
    if (!extents->write)
        return REPLICA_READ;
    return share_of(part, extents->size) ? REPLICA_WRITE : REPLICA_CREATE;
}

static bool try_choice(Extents *extents, Part *part, size_t index, bool direct_only, GError **error)
{
    const Choice *choice = &part->choices[index];
    Location location = {.object = part->object, .site = choice->site, .tag = choice->tag};
    if (extents->write && (choice->borrowed || extents->pack_start))
        return fail(error, EROFS, "it is an adopted original, or lies in a pack");
    part->chosen = index;
    part->replica = (direct_only ? replica_open_direct : replica_open)(
        extents->roster, &location, choice->path, mode_for(extents, part), error);
    return part->replica;
}

static int compare_choices(const void *a, const void *b, void *roster)
{
    double first = roster_merit(roster, ((const Choice *)a)->site);
    double second = roster_merit(roster, ((const Choice *)b)->site);
    return (first < second) - (first > second);
}

static bool open_part(Extents *extents, Part *part, bool direct_only, GError **error)
{
    if (!part->count)
        return fail(error, EIO, "no site has a good copy of it yet: see 'atlasctl status'");
    if (part->count == 1)
        return try_choice(extents, part, 0, direct_only, error);
    g_qsort_with_data(part->choices, (int)part->count, sizeof(Choice), compare_choices, extents->roster);
    for (size_t i = 0; i < part->count; i++)
        if (!part->choices[i].failed && roster_is_answering(extents->roster, part->choices[i].site) &&
            try_choice(extents, part, i, true, NULL))
            return true;
    for (size_t i = 0; !direct_only && i < part->count; i++)
        if (!part->choices[i].failed && try_choice(extents, part, i, false, NULL))
            return true;
    return fail(error, direct_only ? EREMOTE : EIO, "none of its replicas can be opened");
}

static Replica *replica_of(Extents *extents, Part *part, GError **error)
{
    if (extents->parts->len == 1 && part->replica)
        return part->replica;
    LOCK(extents);
    return part->replica || open_part(extents, part, false, error) ? part->replica : NULL;
}

bool extents_open(Extents *extents, bool write, bool direct_only, GError **error)
{
    extents->write = write;
    FOR_EACH_PART (extents) {
        bool needed = extents->parts->len == 1;
        if (part->replica ? !replica_reopen(part->replica, mode_for(extents, part), error)
                          : needed && !open_part(extents, part, direct_only, error))
            return false;
    }
    return true;
}

static bool fail_over(Extents *extents, Part *part)
{
    size_t untried = 0;
    part->choices[part->chosen].failed = true;
    for (size_t i = 0; i < part->count; i++)
        untried += !part->choices[i].failed;
    Choice failed = part->choices[part->chosen];
    Replica *old = g_steal_pointer(&part->replica);
    if (untried && open_part(extents, part, false, NULL)) {
        g_clear_pointer(&old, replica_free);
        return true;
    }
    part->replica = old;
    for (size_t i = 0; i < part->count; i++) {
        part->choices[i].failed = false;
        part->chosen = part->choices[i].tag == failed.tag ? i : part->chosen;
    }
    return false;
}

bool extents_fail_over(Extents *extents, uint64_t offset)
{
    return fail_over(extents, find_part(extents, offset));
}

static bool is_sound(Extents *extents, Part *part, bool growing)
{
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    uint64_t share = share_of(part, extents->size);
    Replica *replica = replica_of(extents, part, NULL);
    return replica && !part->choices[part->chosen].borrowed &&
           replica_call(replica, OBJECT_CALL(STAT), &state, NULL) &&
           (growing || state.size == share || (state.size > share && part->end != UINT64_MAX));
}

bool extents_vouch(Extents *extents, bool growing)
{
    FOR_EACH_PART (extents) {
        /* An earlier part that is out of reach does not keep the file from being appended to. */
        if (part->end != UINT64_MAX && part->count == 1 && !part->choices->borrowed)
            continue;
        while (!is_sound(extents, part, growing))
            if (!fail_over(extents, part))
                return false;
    }
    return true;
}

Location extents_location(const Extents *extents)
{
    const Part *first = find_part(extents, 0);
    const Choice *choice = &first->choices[first->chosen];
    return (Location){.object = first->object,
                      .generation = extents->generation,
                      .site = choice->site,
                      .tag = choice->tag,
                      .irregular = extents->irregular,
                      .tile = extents->tile,
                      .pack_start = extents->pack_start};
}

GArray *extents_tags(const Extents *extents)
{
    GArray *tags = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    FOR_EACH_PART (extents)
        g_array_append_val(tags, part->choices[part->chosen].tag);
    return tags;
}

uint32_t extents_site_at(const Extents *extents, uint64_t offset)
{
    const Part *part = find_part(extents, offset);
    return part->choices[part->chosen].site;
}

bool extents_are_direct(const Extents *extents)
{
    const Replica *replica = find_part(extents, 0)->replica;
    return replica && replica_fd(replica) >= 0;
}

Replica *extents_whole(const Extents *extents)
{
    return extents && extents->parts->len == 1 && !extents->pack_start ? find_part(extents, 0)->replica
                                                                       : NULL;
}

/* The kernel would open an adopted original for writing if asked to, and could not go on to another site. */
Replica *extents_pinnable(const Extents *extents)
{
    Replica *replica = extents_whole(extents);
    const Part *part = replica ? find_part(extents, 0) : NULL;
    return part && !part->choices[part->chosen].borrowed &&
                   !roster_may_overflow(extents->roster, part->choices[part->chosen].site)
               ? replica
               : NULL;
}

void extents_refresh(Extents *extents, uint64_t size)
{
    LOCK(extents);
    extents->size = size;
    FOR_EACH_PART (extents)
        if (part->replica)
            replica_refresh(part->replica);
}

ssize_t extents_read(Extents *extents, void *buffer, size_t size, uint64_t offset, uint64_t file_size,
                     GError **error)
{
    Part *part = find_part(extents, offset);
    if (part->start && part->start >= file_size)
        return 0;
    Replica *replica = replica_of(extents, part, error);
    return replica ? replica_read(replica, buffer, MIN(size, part->end - offset),
                                  extents->pack_start + offset - part->start,
                                  extents->pack_start + share_of(part, file_size), error)
                   : -1;
}

uint64_t extents_end_at(const Extents *extents, uint64_t offset)
{
    return find_part(extents, offset)->end;
}

static bool resize(Extents *extents, Part *part, uint64_t length, GError **error)
{
    Replica *replica = replica_of(extents, part, error);
    return replica &&
           replica_call(replica, OBJECT_CALL(TRUNCATE, .offset = length), &(Atlas__ObjectState){0}, error);
}

static uint64_t known_size(Extents *extents)
{
    LOCK(extents);
    return extents->size;
}

static void grow_to(Extents *extents, uint64_t size)
{
    LOCK(extents);
    extents->size = MAX(extents->size, size);
}

static bool fill_before(Extents *extents, const Part *last, GError **error)
{
    for (Part *part = find_part(extents, 0); part < last; part++) {
        if (known_size(extents) < part->end && !resize(extents, part, part->end - part->start, error))
            return false;
        grow_to(extents, part->end);
    }
    return true;
}

static bool check_lost(const Extents *extents, GError **error)
{
    return !extents->lost || fail(error, error_code(extents->lost), "%s", extents->lost->message);
}

bool extents_write(Extents *extents, const void *data, size_t size, uint64_t offset, GError **error)
{
    for (size_t done = 0, count = 0; done < size; done += count) {
        Part *part = find_part(extents, offset + done);
        count = MIN(size - done, part->end - offset - done);
        Replica *replica = check_lost(extents, error) && fill_before(extents, part, error)
                               ? replica_of(extents, part, error)
                               : NULL;
        if (!replica ||
            !replica_write(replica, (const char *)data + done, count, offset + done - part->start, error))
            return false;
        if (extents->irregular)
            grow_to(extents, offset + done + count);
    }
    return true;
}

static Replica *if_open(Extents *extents, const Part *part)
{
    LOCK(extents);
    return part->replica;
}

/* A part that has not been opened counts as having no holes. */
bool extents_flush(Extents *extents, uint64_t *blocks, GError **error)
{
    Replica *whole = extents_whole(extents);
    if (!check_lost(extents, error))
        return false;
    if (whole)
        return replica_flush(whole, blocks, error);
    *blocks = 0;
    FOR_EACH_PART (extents) {
        Replica *replica = if_open(extents, part);
        Atlas__ObjectState state = {.blocks = (share_of(part, known_size(extents)) + BLOCK_BYTES - 1) /
                                              BLOCK_BYTES};
        if (replica && (!replica_flush(replica, &state.blocks, error) ||
                        !replica_call(replica, OBJECT_CALL(STAT), &state, error)))
            return false;
        *blocks += state.blocks;
    }
    return true;
}

/* From the end, so that a crash leaves a file that is merely longer than was asked. */
static bool truncate_parts(Extents *extents, uint64_t size, GError **error)
{
    uint64_t old_size = known_size(extents);
    Part *last = find_part(extents, size ? size - 1 : 0);
    for (Part *part = find_part(extents, UINT64_MAX - 1); part > last; part--)
        if (part->start < old_size && !resize(extents, part, 0, error))
            return false;
    if (!fill_before(extents, last, error) || !resize(extents, last, size - last->start, error))
        return false;
    LOCK(extents);
    extents->size = size;
    return true;
}

static bool allocate_parts(Extents *extents, Atlas__ObjectCall call, GError **error)
{
    bool grows = !(call.mode & FALLOC_FL_KEEP_SIZE);
    for (uint64_t offset = call.offset, end = offset + call.length; offset < end; offset += call.length) {
        Part *part = find_part(extents, offset);
        call.offset = offset - part->start;
        call.length = MIN(end, part->end) - offset;
        Replica *replica =
            !grows || fill_before(extents, part, error) ? replica_of(extents, part, error) : NULL;
        if (!replica || !replica_call(replica, call, &(Atlas__ObjectState){0}, error))
            return false;
        if (grows)
            grow_to(extents, offset + call.length);
    }
    return true;
}

static bool seek_parts(Extents *extents, Atlas__ObjectCall call, uint64_t *found, GError **error)
{
    uint64_t size = known_size(extents);
    uint64_t from = call.offset;
    for (*found = from; *found < size;) {
        Part *part = find_part(extents, *found);
        Replica *replica = replica_of(extents, part, error);
        Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
        g_autoptr(GError) cause = NULL;
        call.offset = *found - part->start;
        if (!replica || (!replica_call(replica, call, &state, &cause) && !error_is(cause, ENXIO)))
            return replica && error_move(error, &cause);
        *found = MIN(cause ? UINT64_MAX : part->start + state.offset, MIN(part->end, size));
        if (*found < MIN(part->end, size))
            return true;
    }
    return (from < size && call.action == ATLAS__OBJECT_CALL__ACTION__SEEK_TO_HOLE) ||
           fail_code(error, ENXIO);
}

bool extents_sync_range(Extents *extents, uint64_t start, uint64_t end, GError **error)
{
    FOR_EACH_PART (extents) {
        if (part->end <= start || part->start >= end ||
            (!share_of(part, known_size(extents)) && !if_open(extents, part)))
            continue;
        Replica *replica = replica_of(extents, part, error);
        if (!replica || !replica_call(replica, OBJECT_CALL(SYNC), &(Atlas__ObjectState){0}, error))
            return false;
    }
    return check_lost(extents, error);
}

bool extents_call(Extents *extents, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    Replica *whole = extents_whole(extents);
    if (!check_lost(extents, error))
        return false;
    if (whole)
        return replica_call(whole, call, state, error);
    bool changed = false;
    switch (call.action) {
    case ATLAS__OBJECT_CALL__ACTION__SYNC:
        return extents_sync_range(extents, 0, UINT64_MAX, error);
    case ATLAS__OBJECT_CALL__ACTION__TRUNCATE:
        changed = truncate_parts(extents, call.offset, error);
        break;
    case ATLAS__OBJECT_CALL__ACTION__ALLOCATE:
        changed = allocate_parts(extents, call, error);
        break;
    default:
        return seek_parts(extents, call, &state->offset, error);
    }
    state->size = known_size(extents);
    return changed && extents_flush(extents, &state->blocks, error);
}

void extents_take_refused(Extents *extents, GQueue *refused)
{
    FOR_EACH_PART (extents) {
        GQueue own = G_QUEUE_INIT;
        if (part->replica)
            replica_take_refused(part->replica, &own);
        for (Refused *write = NULL; (write = g_queue_pop_tail(&own));) {
            write->offset += part->start;
            g_queue_push_head(refused, write);
        }
    }
}

void extents_give_up(Extents *extents, const GError *cause)
{
    if (!extents->lost)
        extents->lost = g_error_copy(cause);
}

bool extents_find_end(Extents *extents, uint64_t offset, uint64_t *end, GError **error)
{
    Part *part = find_part(extents, offset);
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    Replica *replica = replica_of(extents, part, error);
    if (!replica || !replica_call(replica, OBJECT_CALL(STAT), &state, error))
        return false;
    *end = MIN(part->start + state.size, part->end);
    if (extents->parts->len == 1)
        extents->size = *end;
    else if (state.size)
        extents->size = MAX(extents->size, *end);
    return true;
}

static bool next_run(Extents *extents, uint64_t *start, uint64_t *end, GError **error)
{
    Atlas__ObjectState data = ATLAS__OBJECT_STATE__INIT;
    Atlas__ObjectState hole = ATLAS__OBJECT_STATE__INIT;
    g_autoptr(GError) cause = NULL;
    if (!extents_call(extents, OBJECT_CALL(SEEK_TO_DATA, .offset = *start), &data, &cause) ||
        !extents_call(extents, OBJECT_CALL(SEEK_TO_HOLE, .offset = data.offset), &hole, &cause))
        data.offset = hole.offset = UINT64_MAX;
    *start = data.offset;
    *end = hole.offset;
    return !cause || error_is(cause, ENXIO) || error_move(error, &cause);
}

bool extents_copy(Extents *extents, uint64_t start, uint64_t end, Replica *to, GError **error)
{
    g_autofree char *buffer = g_malloc(COPY_BYTES);
    for (uint64_t offset = start, run_end = start; offset < end;) {
        if (offset == run_end && !next_run(extents, &offset, &run_end, error))
            return false;
        if (offset >= end)
            break;
        size_t size = MIN(COPY_BYTES, MIN(run_end, end) - offset);
        ssize_t count = extents_read(extents, buffer, size, offset, end, error);
        if (count < 0 || ((size_t)count < size && !fail(error, EIO, "its object ends early")) ||
            !replica_write(to, buffer, size, offset - start, error))
            return false;
        offset += size;
    }
    Atlas__ObjectState ignored;
    return replica_call(to, OBJECT_CALL(TRUNCATE, .offset = end > start ? end - start : 0), &ignored,
                        error) &&
           replica_call(to, OBJECT_CALL(SYNC), &ignored, error);
}

void extents_split(Extents *extents, uint64_t start, const Location *location, Replica *replica)
{
    Part *old = find_part(extents, start);
    unsigned index = (unsigned)(old - find_part(extents, 0));
    Part rest = part_at(location, start, old->end, replica);
    old->end = start;
    /* What is left past the cut means nothing, and removing it only gives the site room. */
    if (old->start < start && extents->size > start)
        resize(extents, old, start - old->start, NULL);
    if (old->start == start)
        g_array_remove_index(extents->parts, index);
    else
        index++;
    g_array_insert_val(extents->parts, index, rest);
    extents->irregular = extents->parts->len > 1;
}
