/* Builds a feature graph within a limit on its size. paths.h says what paths and ticks are.
 *
 * The builder holds sets of paths. Two sets are similar if they differ only in the width of their ticks.
 * Merging them widens the finer one's ticks, which loses precision, so similar sets stay apart while there
 * is room. When the graph is too large, its largest set is merged with a similar one, or else has its
 * ticks widened.
 *
 * Every such step only adds to the rows that the graph stands for. The graph may therefore claim a match
 * that does not exist, but never misses one. */
#include "geo/graph/graph.h"

#include "geo/records/names.h"

#include <stdlib.h>

#define MAX_SIMILAR 8
#define UNRELATED INT_MAX
/* The preamble and the seal; and for each set, two sizes. */
#define GRAPH_OVERHEAD_BYTES (PREAMBLE_BYTES + SEAL_BYTES)
#define SET_OVERHEAD_BYTES 6
#define LEAST_LOOSE_PATHS 65536

typedef struct {
    PathSet *set;
    GString *layout, *paths; /* Empty until they are encoded, and after a change. */
} Member;

struct GraphBuilder {
    size_t limit_bytes, loose_paths;
    GStrv order;
    GPtrArray *members;
};

static void free_member(void *data)
{
    g_autofree Member *member = data;
    paths_free(member->set);
    g_string_free(member->layout, TRUE);
    g_string_free(member->paths, TRUE);
}

GraphBuilder *graph_builder_new(size_t limit_bytes, const char *order)
{
    g_autofree char *folded = name_fold(order);
    GraphBuilder builder = {limit_bytes, 0, g_strsplit(folded, ",", -1),
                            g_ptr_array_new_with_free_func(free_member)};
    for (char **name = builder.order; *name; name++)
        g_strstrip(*name);
    return g_memdup2(&builder, sizeof builder);
}

void graph_builder_free(GraphBuilder *builder)
{
    g_strfreev(builder->order);
    g_ptr_array_unref(builder->members);
    g_free(builder);
}

static bool comes_before(const GraphBuilder *builder, const Feature *one, const Feature *other)
{
    for (char **name = builder->order; *name; name++)
        if (g_str_equal(*name, one->name) != g_str_equal(*name, other->name))
            return g_str_equal(*name, one->name);
    return one->kind != other->kind ? one->kind < other->kind : strcmp(one->name, other->name) < 0;
}

static void reorder(const GraphBuilder *builder, PathSet *set)
{
    const PathLayout before = set->layout;
    size_t from[PATH_MAX_FEATURES] = {0};
    for (size_t i = 0; i < before.count; i++) {
        size_t at = i;
        for (; at > 0 && comes_before(builder, &before.features[i], &before.features[from[at - 1]]); at--)
            from[at] = from[at - 1];
        from[at] = i;
    }
    for (size_t i = 0; i < before.count; i++)
        set->layout.features[i] = before.features[from[i]];
    for (guint k = 0; k < set->paths->len; k++) {
        Path *path = &g_array_index(set->paths, Path, k), old = *path;
        for (size_t i = 0; i < before.count; i++)
            path->ticks[i] = old.ticks[from[i]];
    }
}

static int distance(const PathLayout *one, const PathLayout *other)
{
    int steps = 0;
    if (one->scope != other->scope || one->count != other->count)
        return UNRELATED;
    for (size_t i = 0; i < one->count; i++) {
        const Feature *a = &one->features[i], *b = &other->features[i];
        if (a->kind != b->kind || a->unit != b->unit || !g_str_equal(a->name, b->name))
            return UNRELATED;
        steps += abs(a->shift - b->shift);
    }
    return steps;
}

/* Merges a member with the nearest similar set if there are `least_similar` of those, and always with one of
 * the same layout. */
static bool merge(GraphBuilder *builder, Member *member, size_t least_similar)
{
    Member *nearest = NULL;
    int least = UNRELATED;
    size_t similar = 0;
    for (guint i = 0; i < builder->members->len; i++) {
        Member *other = builder->members->pdata[i];
        int steps = other == member ? UNRELATED : distance(&member->set->layout, &other->set->layout);
        similar += steps != UNRELATED;
        nearest = steps < least ? other : nearest;
        least = MIN(least, steps);
    }
    if (!nearest || (least > 0 && similar < least_similar))
        return false;
    for (size_t i = 0; i < member->set->layout.count; i++) {
        int steps = member->set->layout.features[i].shift - nearest->set->layout.features[i].shift;
        paths_widen(steps > 0 ? nearest->set : member->set, i, abs(steps));
    }
    g_array_append_vals(nearest->set->paths, member->set->paths->data, member->set->paths->len);
    g_string_truncate(nearest->paths, 0);
    g_ptr_array_remove(builder->members, member);
    merge(builder, nearest, SIZE_MAX);
    return true;
}

static size_t encode(Member *member)
{
    if (!member->paths->len) {
        paths_drop_repeats(member->set);
        g_array_sort(member->set->paths, paths_compare);
        paths_encode_layout(&member->set->layout, g_string_truncate(member->layout, 0));
        paths_encode(member->set, member->paths);
    }
    return member->layout->len + member->paths->len + SET_OVERHEAD_BYTES;
}

static Member *add_member(GraphBuilder *builder, PathSet *set)
{
    Member *member = g_memdup2(&(Member){set, g_string_new(NULL), g_string_new(NULL)}, sizeof(Member));
    g_ptr_array_add(builder->members, member);
    return member;
}

static PathSet *anything(uint64_t scope)
{
    PathSet *set = paths_new(&(PathLayout){.scope = scope});
    g_array_append_vals(set->paths, &(Path){{0}}, 1);
    return set;
}

/* Returns false if it fits already. */
static bool shrink(GraphBuilder *builder)
{
    size_t total = GRAPH_OVERHEAD_BYTES, most = 0;
    Member *largest = NULL;
    for (guint i = 0; i < builder->members->len; i++) {
        size_t size = encode(builder->members->pdata[i]);
        largest = size > most ? builder->members->pdata[i] : largest;
        most = MAX(most, size);
        total += size;
    }
    if (total <= builder->limit_bytes || !largest ||
        (builder->members->len == 1 && !largest->set->layout.count))
        return false;
    if (merge(builder, largest, 1))
        return true;
    if (largest->set->layout.count) {
        paths_coarsen(largest->set, largest->set->paths->len * builder->limit_bytes / total);
        g_string_truncate(largest->paths, 0);
        merge(builder, largest, SIZE_MAX);
    } else {
        g_ptr_array_set_size(builder->members, 0);
        add_member(builder, anything(0));
    }
    return true;
}

static void fit(GraphBuilder *builder)
{
    while (shrink(builder))
        continue;
    builder->loose_paths = 0;
}

void graph_builder_take(GraphBuilder *builder, PathSet *set)
{
    paths_drop_repeats(set);
    /* A path takes a byte or more. */
    if (set->paths->len > MAX(builder->limit_bytes, 1))
        paths_coarsen(set, builder->limit_bytes);
    if (!set->paths->len) {
        paths_free(set);
        return;
    }
    builder->loose_paths += set->paths->len;
    reorder(builder, set);
    merge(builder, add_member(builder, set), MAX_SIMILAR);
    if (builder->loose_paths > MAX(builder->limit_bytes, LEAST_LOOSE_PATHS))
        fit(builder);
}

void graph_builder_add_anything(GraphBuilder *builder, uint64_t scope)
{
    graph_builder_take(builder, anything(scope));
}

void graph_builder_add(GraphBuilder *builder, Span graph, uint64_t scope)
{
    g_autoptr(GArray) sets = graph_split(graph, NULL);
    if (!sets)
        graph_builder_add_anything(builder, scope);
    for (guint i = 0; sets && i < sets->len; i++) {
        PathSet *set = graph_load_set(g_array_index(sets, GraphSet, i));
        set = set ? set : anything(0);
        set->layout.scope = scope ? scope : set->layout.scope;
        graph_builder_take(builder, set);
    }
}

GBytes *graph_builder_finish(GraphBuilder *builder)
{
    g_autoptr(GArray) sets = g_array_new(FALSE, FALSE, sizeof(GraphSet));
    fit(builder);
    for (guint i = 0; i < builder->members->len; i++) {
        const Member *member = builder->members->pdata[i];
        g_array_append_vals(sets, &(GraphSet){span_of_string(member->layout), span_of_string(member->paths)},
                            1);
    }
    return graph_join(sets);
}
