#include "client/objects/extents_parts.h"

#include "base/error.h"
#include "base/portability.h"
#include "client/objects/site_table.h"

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

static Extents *new_extents(SiteTable *site_table, const Location *location, uint64_t size)
{
    Extents *extents = g_new(Extents, 1);
    *extents = (Extents){.site_table = site_table,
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

Extents *extents_wrap(SiteTable *site_table, const Location *location, Replica *replica)
{
    Extents *extents = new_extents(site_table, location, 0);
    Part part = part_at(location, 0, UINT64_MAX, replica);
    g_array_append_val(extents->parts, part);
    extents->write = replica != NULL;
    return extents;
}

Extents *extents_new(SiteTable *site_table, const Attr *attr, const Atlas__Attr *wire, GError **error)
{
    if (!attr->location.irregular) {
        Extents *extents = extents_wrap(site_table, &attr->location, NULL);
        extents->size = attr->size;
        return extents;
    }
    g_autoptr(Extents) extents = new_extents(site_table, &attr->location, attr->size);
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

Part *part_holding(const Extents *extents, uint64_t offset)
{
    Part *part = (Part *)extents->parts->data;
    while (offset >= part->end && part->end != UINT64_MAX)
        part++;
    return part;
}

uint64_t part_share(const Part *part, uint64_t size)
{
    return extent_share(part->start, part->end - part->start, size);
}

static ReplicaMode mode_for(const Extents *extents, const Part *part)
{
    if (!extents->write)
        return REPLICA_READ;
    return part_share(part, extents->size) ? REPLICA_WRITE : REPLICA_CREATE;
}

static bool try_choice(Extents *extents, Part *part, size_t index, bool direct_only, GError **error)
{
    const Choice *choice = &part->choices[index];
    Location location = {.object = part->object, .site = choice->site, .tag = choice->tag};
    if (extents->write && (choice->borrowed || extents->pack_start))
        return fail(error, EROFS, "it is an adopted original, or lies in a pack");
    part->chosen = index;
    part->replica = (direct_only ? replica_open_direct : replica_open)(
        extents->site_table, &location, choice->path, mode_for(extents, part), error);
    return part->replica;
}

static int compare_choices(const void *a, const void *b, void *site_table)
{
    double first = site_table_merit(site_table, ((const Choice *)a)->site);
    double second = site_table_merit(site_table, ((const Choice *)b)->site);
    return (first < second) - (first > second);
}

static bool open_part(Extents *extents, Part *part, bool direct_only, GError **error)
{
    if (!part->count)
        return fail(error, EIO, "no site has a good copy of it yet: see 'atlasctl status'");
    if (part->count == 1)
        return try_choice(extents, part, 0, direct_only, error);
    sort_stably(part->choices, part->count, sizeof(Choice), compare_choices, extents->site_table);
    for (size_t i = 0; i < part->count; i++)
        if (!part->choices[i].failed && site_table_is_answering(extents->site_table, part->choices[i].site) &&
            try_choice(extents, part, i, true, NULL))
            return true;
    for (size_t i = 0; !direct_only && i < part->count; i++)
        if (!part->choices[i].failed && try_choice(extents, part, i, false, NULL))
            return true;
    return fail(error, direct_only ? EREMOTE : EIO, "none of its replicas can be opened");
}

Replica *part_replica(Extents *extents, Part *part, GError **error)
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
    return fail_over(extents, part_holding(extents, offset));
}

static bool is_sound(Extents *extents, Part *part, bool growing)
{
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    uint64_t share = part_share(part, extents->size);
    Replica *replica = part_replica(extents, part, NULL);
    return replica && !part->choices[part->chosen].borrowed &&
           replica_call(replica, OBJECT_CALL(STAT), &state, NULL) &&
           (growing || state.size == share || (state.size > share && part->end != UINT64_MAX));
}

bool extents_choose_sound(Extents *extents, bool growing)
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
    const Part *first = part_holding(extents, 0);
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
    const Part *part = part_holding(extents, offset);
    return part->choices[part->chosen].site;
}

bool extents_are_direct(const Extents *extents)
{
    const Replica *replica = extents->parts->len == 1 ? part_holding(extents, 0)->replica : NULL;
    return replica && replica_fd(replica) >= 0;
}

Replica *extents_whole(const Extents *extents)
{
    return extents && extents->parts->len == 1 && !extents->pack_start ? part_holding(extents, 0)->replica
                                                                       : NULL;
}

/* The kernel would open an adopted original for writing if asked to, and could not go on to another site. */
Replica *extents_pinnable(const Extents *extents)
{
    Replica *replica = extents_whole(extents);
    const Part *part = replica ? part_holding(extents, 0) : NULL;
    return part && !part->choices[part->chosen].borrowed &&
                   !site_table_may_overflow(extents->site_table, part->choices[part->chosen].site)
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

void extents_split(Extents *extents, uint64_t start, const Location *location, Replica *replica)
{
    Part *old = part_holding(extents, start);
    unsigned index = (unsigned)(old - part_holding(extents, 0));
    Part rest = part_at(location, start, old->end, replica);
    old->end = start;
    /* What is left past the cut means nothing, and removing it only gives the site room. */
    if (old->start < start && extents->size > start)
        part_resize(extents, old, start - old->start, NULL);
    if (old->start == start)
        g_array_remove_index(extents->parts, index);
    else
        index++;
    g_array_insert_val(extents->parts, index, rest);
    extents->irregular = extents->parts->len > 1;
    extents->ends_in_last = false;
}
