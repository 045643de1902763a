/* A Stack is the plan of a raster view, made ready for use: the rasters that the view's name applies to,
 * and where their bricks lie. It never changes, is reference-counted, and is thread-safe.
 *
 * The plan is the same whichever pixels are asked for. The client caches it while its leases guarantee
 * that the plan's grounds are unchanged: the raster, its sidecars and its parent directories. A further
 * window then costs no call to the manager. */
#pragma once

#include "client/session/session.h"
#include "geo/raster/selection.h"
#include "proto/attr.h"

typedef struct Stacks Stacks;

typedef struct {
    const Atlas__ViewFile *file;
    Bricking *bricking;
    const Atlas__ViewUnit **runs; /* NULL for one that has no replica in reach, or has not been made */
} Stacked;

typedef struct {
    Arena *arena;
    const Atlas__ViewRequest *request; /* that it was the answer to */
    Atlas__ViewPlan *plan;
    size_t subject_length; /* of what stands before the terms */
    char *shape;           /* the WKT of the term `within`, or NULL */
    size_t count;
    Layer *layers;
    Stacked *files; /* beside them */
    int64_t expires_us;
} Stack;

Stacks *stacks_new(void);
void stacks_expire(Stacks *stacks);

/* One that is kept and answers the request, or NULL. */
Stack *stacks_find(Client *client, const Atlas__ViewRequest *request);

/* Copies the request and the plan, having asked their sites about the files that are not organised. Fails for
 * a file that cannot be read. */
Stack *stack_new(Client *client, const Atlas__ViewRequest *request, const Atlas__ViewPlan *plan,
                 GError **error);

/* The same scenes, where they lie now. Fails with ESTALE if they have changed. */
Stack *stack_renew(Client *client, const Stack *stack, GError **error);

/* Fails with ESTALE if the file's size or time has changed since the plan was made. */
bool stack_check_unchanged(Client *client, const Stack *stack, uint32_t layer, GError **error);

/* The same while the bytes of the view with this name are. */
uint64_t stack_version(const Stack *stack, const char *name);

Stack *stack_ref(Stack *stack);
void stack_unref(Stack *stack);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Stack, stack_unref)
