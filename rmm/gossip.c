#include "rmm/gossip.h"

#include "base/locks.h"
#include "rmm/graph_part.h"

#include <stdlib.h>

#define MAX_CIRCLE 32
#define SILENT_BEATS 3
/* The rest is fetched by the next heartbeat. */
#define MAX_NOTE_BYTES (8 << 20)
/* The rest of the memory is for their last changes. */
#define PARTS_SHARE 0.75
#define NOTHING_TO_PASS UINT64_MAX

typedef enum {
    INWARD,
    OUTWARD,
    WAYS
} Way;

typedef struct {
    GraphPart part;
    uint32_t circle;
    uint64_t heard_beat, digest;
    uint64_t passed[WAYS]; /* The version that was last passed on, if there is a newer one to pass. */
} Member;

typedef struct {
    size_t first, count; /* In `by_circle`. */
    size_t contact;
} Circle;

struct Gossip {
    GMutex lock;
    Member *members; /* By id. */
    size_t count;
    Member *self; /* NULL unless it is one. */
    Member **by_circle;
    GArray *circles;
    uint64_t beat, digest, dropped;
    size_t turns[WAYS];
};

typedef struct {
    uint32_t to;
    GBytes *note;
} Outgoing;

size_t gossip_part_limit(double memory_bytes, size_t site_count)
{
    return (size_t)MIN(memory_bytes * PARTS_SHARE / (double)MAX(site_count, 1), GOSSIP_MAX_PART_BYTES);
}

Gossip *gossip_new(void)
{
    return g_memdup2(&(Gossip){.circles = g_array_new(FALSE, FALSE, sizeof(Circle))}, sizeof(Gossip));
}

static void drop_members(Gossip *gossip)
{
    for (size_t i = 0; i < gossip->count; i++)
        graph_part_clear(&gossip->members[i].part);
    g_free(gossip->members);
    g_free((void *)gossip->by_circle);
}

void gossip_free(Gossip *gossip)
{
    drop_members(gossip);
    g_array_unref(gossip->circles);
    g_free(gossip);
}

static int compare_ids(const void *one, const void *other)
{
    uint32_t a = ((const Member *)one)->part.origin, b = ((const Member *)other)->part.origin;
    return (a > b) - (a < b);
}

static int compare_groups(const void *one, const void *other)
{
    const GossipMember *a = one, *b = other;
    int order = strcmp(a->group, b->group);
    return order ? order : (a->id > b->id) - (a->id < b->id);
}

static Member *find(const Gossip *gossip, uint32_t id)
{
    return gossip->count ? bsearch(&(Member){.part.origin = id}, gossip->members, gossip->count,
                                   sizeof(Member), compare_ids)
                         : NULL;
}

static uint64_t digest_of(const GraphPart *part)
{
    const uint64_t numbers[] = {GUINT64_TO_LE(part->origin), GUINT64_TO_LE(part->version)};
    return part->version ? ledger_checksum(numbers, sizeof numbers) : 0;
}

static void form_circles(Gossip *gossip, const GossipMember *members)
{
    assert_locked(&gossip->lock);
    g_autofree GossipMember *sorted = g_new(GossipMember, gossip->count + 1);
    for (size_t i = 0; i < gossip->count; i++)
        sorted[i] = members[i];
    qsort(sorted, gossip->count, sizeof *sorted, compare_groups);
    g_autoptr(GArray) before = gossip->circles;
    gossip->circles = g_array_new(FALSE, FALSE, sizeof(Circle));
    gossip->by_circle = g_new(Member *, gossip->count);
    Circle *circle = NULL;
    for (size_t i = 0; i < gossip->count; i++) {
        guint number = gossip->circles->len;
        if (!circle || circle->count == MAX_CIRCLE || !g_str_equal(sorted[i - 1].group, sorted[i].group)) {
            Circle next = {i, .contact =
                                  number < before->len ? g_array_index(before, Circle, number).contact : 0};
            circle = &g_array_index(g_array_append_val(gossip->circles, next), Circle, number);
        }
        circle->count++;
        gossip->by_circle[i] = find(gossip, sorted[i].id);
        gossip->by_circle[i]->circle = gossip->circles->len - 1;
    }
}

void gossip_set_members(Gossip *gossip, uint32_t self, const GossipMember *members, size_t count)
{
    LOCK(gossip);
    Member *next = g_new0(Member, count + 1);
    gossip->digest = 0;
    for (size_t i = 0; i < count; i++) {
        Member *known = find(gossip, members[i].id);
        next[i] = known ? *known
                        : (Member){{.origin = members[i].id},
                                   .heard_beat = gossip->beat,
                                   .passed = {NOTHING_TO_PASS, NOTHING_TO_PASS}};
        if (known)
            known->part = (GraphPart){.origin = members[i].id};
        gossip->digest ^= digest_of(&next[i].part);
    }
    qsort(next, count, sizeof *next, compare_ids);
    drop_members(gossip);
    gossip->members = next;
    gossip->count = count;
    gossip->self = find(gossip, self);
    form_circles(gossip, members);
}

static bool is_heard(const Gossip *gossip, const Member *member)
{
    return gossip->beat - member->heard_beat <= SILENT_BEATS;
}

static const Member *leader_of(const Gossip *gossip)
{
    assert_locked(&gossip->lock);
    g_assert(gossip->self);
    Member *const *member =
        gossip->by_circle + g_array_index(gossip->circles, Circle, gossip->self->circle).first;
    while (*member != gossip->self && !is_heard(gossip, *member))
        member++;
    return *member;
}

/* `from` is who told of the change, which may be this site. */
static void note_change(Gossip *gossip, Member *member, const GraphPart *before, const Member *from)
{
    uint32_t home = gossip->self->circle;
    gossip->digest ^= digest_of(before) ^ digest_of(&member->part);
    if (from == gossip->self || from->circle != home)
        member->passed[INWARD] = MIN(member->passed[INWARD], before->version);
    if (member->circle == home)
        member->passed[OUTWARD] = MIN(member->passed[OUTWARD], before->version);
}

static void publish(Gossip *gossip, GBytes *graph, uint64_t holdings, uint64_t least_version)
{
    assert_locked(&gossip->lock);
    g_assert(gossip->self);
    GraphPart before = gossip->self->part;
    graph_part_replace(&gossip->self->part, graph, holdings, MAX(least_version, before.version + 1));
    note_change(gossip, gossip->self, &before, gossip->self);
}

void gossip_publish(Gossip *gossip, GBytes *graph, uint64_t holdings, uint64_t least_version)
{
    LOCK(gossip);
    if (gossip->self)
        publish(gossip, graph, holdings, least_version);
}

static Atlas__GossipNote *new_note(const Gossip *gossip, Arena *arena)
{
    Atlas__GossipNote *note = MESSAGE_NEW(arena, gossip_note);
    note->from = gossip->self ? gossip->self->part.origin : 0;
    note->digest = gossip->digest;
    return note;
}

static Atlas__GossipNote *collect_news(Gossip *gossip, Way way, Arena *arena)
{
    Atlas__GossipNote *note = new_note(gossip, arena);
    size_t bytes = 0;
    for (Member *member = gossip->members; member < gossip->members + gossip->count && bytes < MAX_NOTE_BYTES;
         member++) {
        bytes += graph_part_tell(&member->part, member->passed[way], note, arena);
        member->passed[way] = NOTHING_TO_PASS;
    }
    return note;
}

/* One of those whose digest differs is also asked for what this site lacks. They take turns. */
static void write_notes(Gossip *gossip, Way way, const GPtrArray *recipients, GArray *outbox)
{
    assert_locked(&gossip->lock);
    g_autoptr(Arena) arena = arena_new();
    Atlas__GossipNote *note = collect_news(gossip, way, arena);
    g_autoptr(GBytes) plain = message_pack(note);
    const Member *catch_up_from = NULL;
    for (guint i = 0; i < recipients->len && !catch_up_from; i++) {
        const Member *recipient = recipients->pdata[gossip->turns[way]++ % recipients->len];
        catch_up_from =
            is_heard(gossip, recipient) && recipient->digest && recipient->digest != gossip->digest
                ? recipient
                : NULL;
    }
    note->catch_up = true;
    for (size_t i = 0; catch_up_from && i < gossip->count; i++) {
        if (!gossip->members[i].part.version)
            continue;
        MESSAGE_APPEND(arena, note, origins, gossip->members[i].part.origin);
        MESSAGE_APPEND(arena, note, versions, gossip->members[i].part.version);
    }
    for (guint i = 0; i < recipients->len; i++) {
        const Member *recipient = recipients->pdata[i];
        g_array_append_vals(outbox,
                            &(Outgoing){recipient->part.origin,
                                        recipient == catch_up_from ? message_pack(note) : g_bytes_ref(plain)},
                            1);
    }
}

void gossip_beat(Gossip *gossip, void (*send)(uint32_t to, GBytes *note, void *context), void *context)
{
    g_autoptr(GArray) outbox = g_array_new(FALSE, FALSE, sizeof(Outgoing));
    g_autoptr(GPtrArray) neighbours = g_ptr_array_new();
    g_autoptr(GPtrArray) contacts = g_ptr_array_new();
    g_mutex_lock(&gossip->lock);
    gossip->beat++;
    bool leads = gossip->self && leader_of(gossip) == gossip->self;
    for (guint i = 0; gossip->self && i < gossip->circles->len; i++) {
        const Circle *circle = &g_array_index(gossip->circles, Circle, i);
        Member *const *members = gossip->by_circle + circle->first;
        if (leads && i != gossip->self->circle)
            g_ptr_array_add(contacts, members[circle->contact % circle->count]);
        for (size_t k = 0; i == gossip->self->circle && k < circle->count; k++)
            if (members[k] != gossip->self)
                g_ptr_array_add(neighbours, members[k]);
    }
    write_notes(gossip, INWARD, neighbours, outbox);
    write_notes(gossip, OUTWARD, contacts, outbox);
    g_mutex_unlock(&gossip->lock);
    for (guint i = 0; i < outbox->len; i++)
        send(g_array_index(outbox, Outgoing, i).to, g_array_index(outbox, Outgoing, i).note, context);
}

/* After a restart with a clock that has gone back, others have a higher version of this site's part than it
 * has. */
static void supersede(Gossip *gossip, uint64_t version)
{
    const GraphPart *own = &gossip->self->part;
    if (own->graph && version > own->version && version < INT64_MAX)
        publish(gossip, own->graph, own->holdings, version + 1);
}

static bool take_news(Gossip *gossip, const Atlas__GossipNote *note, const Member *from)
{
    for (size_t i = 0; i < note->n_news; i++) {
        Member *member = find(gossip, note->news[i]->origin);
        if (member && member == gossip->self)
            supersede(gossip, note->news[i]->version);
        if (!member || member == gossip->self)
            continue;
        GraphPart before = member->part;
        if (!graph_part_take(&member->part, note->news[i]))
            return false;
        if (member->part.version != before.version)
            note_change(gossip, member, &before, from);
    }
    return true;
}

/* A note from a site that is not yet known as a member is valid, but its news is ignored. */
static const Atlas__GossipNote *take_note(Gossip *gossip, Span bytes, Arena *arena)
{
    assert_locked(&gossip->lock);
    const Atlas__GossipNote *note =
        message_unpack(arena, &atlas__gossip_note__descriptor, bytes.data, bytes.size, NULL);
    Member *from = note && gossip->self ? find(gossip, note->from) : NULL;
    if (!note || note->n_origins != note->n_versions || (from && !take_news(gossip, note, from))) {
        gossip->dropped++;
        return NULL;
    }
    if (from) {
        from->heard_beat = gossip->beat;
        from->digest = note->digest;
    }
    return note;
}

GBytes *gossip_answer(Gossip *gossip, Span note)
{
    g_autoptr(Arena) arena = arena_new();
    LOCK(gossip);
    const Atlas__GossipNote *taken = take_note(gossip, note, arena);
    if (!taken)
        return NULL;
    Atlas__GossipNote *answer = new_note(gossip, arena);
    size_t bytes = 0;
    for (size_t i = 0, k = 0; taken->catch_up && i < gossip->count && bytes < MAX_NOTE_BYTES; i++) {
        const GraphPart *part = &gossip->members[i].part;
        while (k < taken->n_origins && taken->origins[k] < part->origin)
            k++;
        bytes += graph_part_tell(
            part, k < taken->n_origins && taken->origins[k] == part->origin ? taken->versions[k] : 0, answer,
            arena);
    }
    return message_pack(answer);
}

void gossip_take_answer(Gossip *gossip, uint32_t from, GBytes *answer)
{
    g_autoptr(Arena) arena = arena_new();
    LOCK(gossip);
    const Member *member = find(gossip, from);
    if ((answer && take_note(gossip, span_of_bytes(answer), arena)) || !member)
        return;
    Circle *circle = &g_array_index(gossip->circles, Circle, member->circle);
    circle->contact += gossip->by_circle[circle->first + circle->contact % circle->count] == member;
}

GBytes *gossip_part(Gossip *gossip, uint32_t site, uint64_t holdings)
{
    LOCK(gossip);
    const Member *member = find(gossip, site);
    return member && member->part.graph && member->part.holdings == holdings ? g_bytes_ref(member->part.graph)
                                                                             : NULL;
}

GossipState gossip_state(Gossip *gossip)
{
    LOCK(gossip);
    GossipState state = {0, gossip->digest, gossip->dropped,
                         gossip->self ? leader_of(gossip)->part.origin : 0};
    for (size_t i = 0; i < gossip->count; i++)
        state.bytes += graph_part_bytes(&gossip->members[i].part);
    return state;
}
