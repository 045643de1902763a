#include "geo/graph/graph.h"

static const Format FORMAT = {"ATLG", 1, "feature graph"};

static int compare_sets(const void *set, const void *other)
{
    return span_compare(((const GraphSet *)set)->layout, ((const GraphSet *)other)->layout);
}

GArray *graph_split(Span graph, GError **error)
{
    g_autoptr(GArray) sets = g_array_new(FALSE, FALSE, sizeof(GraphSet));
    Decoder in = {.rest = graph};
    if (graph.size && !decode_sealed(&in, &FORMAT, error))
        return NULL;
    while (in.rest.size && !in.failed) {
        GraphSet set = {.layout = decode_string(&in)};
        set.paths = decode_string(&in);
        in.failed |= sets->len && compare_sets(&g_array_index(sets, GraphSet, sets->len - 1), &set) >= 0;
        g_array_append_val(sets, set);
    }
    if (!in.failed)
        return g_steal_pointer(&sets);
    format_damaged(&FORMAT, "its sets are cut short or out of order", error);
    return NULL;
}

GBytes *graph_join(GArray *sets)
{
    if (!sets->len)
        return g_bytes_new(NULL, 0);
    g_autoptr(GString) out = g_string_new(NULL);
    g_array_sort(sets, compare_sets);
    encode_preamble(out, &FORMAT);
    for (guint i = 0; i < sets->len; i++) {
        encode_string(out, g_array_index(sets, GraphSet, i).layout);
        encode_string(out, g_array_index(sets, GraphSet, i).paths);
    }
    encode_seal(out);
    return g_bytes_new(out->str, out->len);
}

PathSet *graph_load_set(GraphSet set)
{
    PathCursor cursor;
    paths_open(&cursor, set.layout, set.paths);
    g_autoptr(PathSet) loaded = paths_new(&cursor.layout);
    Path *path = (Path *)g_array_set_size(loaded->paths, (guint)cursor.left)->data;
    while (paths_next(&cursor))
        *path++ = cursor.path;
    return decode_finished(&cursor.in) ? g_steal_pointer(&loaded) : NULL;
}

static bool count_vertices(Span graph, uint64_t *count, GError **error)
{
    g_autoptr(GArray) sets = graph_split(graph, error);
    for (guint i = 0; sets && i < sets->len; i++) {
        PathCursor cursor;
        paths_open(&cursor, g_array_index(sets, GraphSet, i).layout, g_array_index(sets, GraphSet, i).paths);
        while (paths_next(&cursor))
            *count += cursor.layout.count - cursor.level;
        if (!decode_finished(&cursor.in))
            return format_damaged(&FORMAT, "a path is out of bounds", error);
    }
    return sets;
}

bool graph_check(Span graph, GError **error)
{
    return count_vertices(graph, &(uint64_t){0}, error);
}

uint64_t graph_count_vertices(Span graph)
{
    uint64_t count = 0;
    count_vertices(graph, &count, NULL);
    return count;
}

bool graph_may_hold(Span graph, uint64_t scope, const View *view)
{
    g_autoptr(GArray) sets = graph_split(graph, NULL);
    for (guint i = 0; sets && i < sets->len; i++) {
        PathCursor cursor;
        paths_open(&cursor, g_array_index(sets, GraphSet, i).layout, g_array_index(sets, GraphSet, i).paths);
        if ((!scope || !cursor.layout.scope || cursor.layout.scope == scope) && paths_may_hold(&cursor, view))
            return true;
    }
    return !sets;
}

/* Encodes the paths that are in only one of the sets. Leaves `out` empty if there are none. */
static void toggle_set(GraphSet one, GraphSet other, GString *out)
{
    PathCursor a, b;
    paths_open(&a, one.layout, one.paths);
    paths_open(&b, other.layout, other.paths);
    g_autoptr(PathSet) set = paths_new(&a.layout);
    Path *start = (Path *)g_array_set_size(set->paths, (guint)(a.left + b.left))->data, *end = start;
    for (bool has_a = paths_next(&a), has_b = paths_next(&b); has_a || has_b;) {
        int order = has_a && has_b ? paths_compare(&a.path, &b.path) : has_b - has_a;
        if (order)
            *end++ = order < 0 ? a.path : b.path;
        has_a = order <= 0 ? paths_next(&a) : has_a;
        has_b = order >= 0 ? paths_next(&b) : has_b;
    }
    if (g_array_set_size(set->paths, (guint)(end - start))->len)
        paths_encode(set, out);
}

static void free_string(void *string)
{
    g_string_free(string, TRUE);
}

GBytes *graph_toggle(Span one, Span other)
{
    g_autoptr(GArray) a = graph_split(one, NULL);
    g_autoptr(GArray) b = graph_split(other, NULL);
    g_autoptr(GArray) sets = g_array_new(FALSE, FALSE, sizeof(GraphSet));
    g_autoptr(GPtrArray) made = g_ptr_array_new_with_free_func(free_string);
    for (guint i = 0, k = 0; a && b && (i < a->len || k < b->len);) {
        const GraphSet *left = i < a->len ? &g_array_index(a, GraphSet, i) : NULL;
        const GraphSet *right = k < b->len ? &g_array_index(b, GraphSet, k) : NULL;
        int order = left && right ? compare_sets(left, right) : left ? -1 : 1;
        if (order) {
            g_array_append_vals(sets, order < 0 ? left : right, 1);
        } else if (span_compare(left->paths, right->paths) != 0) {
            GString *paths = g_string_new(NULL);
            g_ptr_array_add(made, paths);
            toggle_set(*left, *right, paths);
            g_array_append_vals(sets, &(GraphSet){left->layout, span_of_string(paths)}, paths->len > 0);
        }
        i += order <= 0;
        k += order >= 0;
    }
    return graph_join(sets);
}
