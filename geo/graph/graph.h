/* A graph: sets of paths, as bytes that are the same on every machine. No bytes at all are the empty one. */
#pragma once

#include "geo/graph/paths.h"

/* Fails with EBADMSG, or ENOTSUP if it is newer. */
bool graph_check(Span graph, GError **error);

/* False only if no row of that scope, or of any if it is 0, can match. So it is true of a damaged graph. */
bool graph_may_hold(Span graph, uint64_t scope, const View *view);

/* The symmetric difference of two valid graphs. It is the change from one to the other, and toggling either
 * graph with that change gives the other. */
GBytes *graph_toggle(Span one, Span other);

/* As a tree: each tick counts once for each way of reaching it. */
uint64_t graph_count_vertices(Span graph);

/* Collects paths, and coarsens them so that it never needs more than a fixed multiple of its limit. */
typedef struct GraphBuilder GraphBuilder;

/* `order` lists, with commas, the features that are to come first. The graph may exceed a limit under 64
 * bytes. */
GraphBuilder *graph_builder_new(size_t limit_bytes, const char *order);
void graph_builder_free(GraphBuilder *builder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(GraphBuilder, graph_builder_free)

/* Takes over the set. */
void graph_builder_take(GraphBuilder *builder, PathSet *set);

/* Its paths get `scope`, unless that is 0. One that is damaged is taken to hold any row. */
void graph_builder_add(GraphBuilder *builder, Span graph, uint64_t scope);

/* Adds the path that stands for any row. */
void graph_builder_add_anything(GraphBuilder *builder, uint64_t scope);

/* The graph so far. */
GBytes *graph_builder_finish(GraphBuilder *builder);

/* Private to this folder. */

typedef struct {
    Span layout, paths;
} GraphSet;

/* An array of GraphSet, in order of layout, or NULL. Their own bytes have not been looked at. */
GArray *graph_split(Span graph, GError **error);
GBytes *graph_join(GArray *sets);

PathSet *graph_load_set(GraphSet set);
