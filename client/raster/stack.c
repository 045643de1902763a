#include "client/raster/stack.h"

#include "base/budget.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "client/file/contents.h"
#include "client/namespace/names.h"
#include "client/raster/plans.h"
#include "client/session/cache.h"

#include <xxhash.h>

#define TYPICAL_STACK_BYTES (256 * KIB)
#define KEEP_US (60 * SECOND_US)
/* Bricks are on their way, and nothing will say when they have come. */
#define KEEP_UNORGANIZED_US SECOND_US

enum {
    MAX_KEPT = 16,
    MAX_GROUNDS_FETCHED = 32
};

struct Stacks {
    GMutex lock;
    GQueue kept; /* the newest first */
    Account account;
};

typedef struct {
    Client *client;
    Stack *stack;
} Warming;

Stacks *stacks_new(void)
{
    return g_memdup2(&(Stacks){.account.limit = MAX_KEPT * TYPICAL_STACK_BYTES}, sizeof(Stacks));
}

static void stop_keeping(Stacks *stacks, Stack *stack)
{
    assert_locked(&stacks->lock);
    if (!g_queue_remove(&stacks->kept, stack))
        return;
    budget_release(&stacks->account, TYPICAL_STACK_BYTES);
    stack_unref(stack);
}

void stacks_expire(Stacks *stacks)
{
    LOCK(stacks);
    for (Stack *oldest = NULL;
         (oldest = g_queue_peek_tail(&stacks->kept)) &&
         (!budget_has_room(&stacks->account, 0) || oldest->expires_us < clock_now_us());)
        stop_keeping(stacks, oldest);
}

static void clear(void *data)
{
    Stack *stack = data;
    for (size_t i = 0; i < stack->count; i++) {
        scene_free((Scene *)stack->layers[i].scene);
        bricking_free(stack->files[i].bricking);
    }
    g_free(stack->shape);
    arena_free(stack->arena);
}

Stack *stack_ref(Stack *stack)
{
    return g_atomic_rc_box_acquire(stack);
}

void stack_unref(Stack *stack)
{
    g_atomic_rc_box_release_full(stack, clear);
}

uint64_t stack_version(const Stack *stack, const char *name)
{
    return XXH3_64bits_withSeed(name, strlen(name),
                                stack->plan->version ^ (uint64_t)stack->plan->attr->mode << 32 ^
                                    (uint64_t)stack->plan->attr->uid << 16 ^ stack->plan->attr->gid);
}

/* A generation also rises when a file is only opened for writing, and again some time after it is closed.
 * That is a reason to ask for a new plan, but none to fail a view that is open. */
static bool looks_unchanged(const Attr *now, const Attr *then)
{
    return now->ino == then->ino && now->size == then->size && now->mtime_ns == then->mtime_ns;
}

static bool still_holds(Client *client, const Stack *stack)
{
    for (size_t i = 0; i < stack->plan->n_grounds; i++) {
        Attr then = attr_from_wire(stack->plan->grounds[i]);
        Answer now;
        if (!cache_get(client->session->cache, then.ino, &now, NULL) || now.attr.ctime_ns != then.ctime_ns ||
            !looks_unchanged(&now.attr, &then) || now.attr.location.generation != then.location.generation ||
            (S_ISREG(then.mode) && contents_amend(client->contents, &now.attr)))
            return false;
    }
    return true;
}

/* Sets `*length` to that of the longest prefix of a view's name that names a file, which is how the manager
 * splits it. Returns false if the cache does not know. */
static bool measure_subject(Client *client, uint64_t dir, const char *name, size_t *length)
{
    *length = 0;
    for (const char *plus = strrchr(name, '+'); *name != '+' && plus;
         plus = memrchr(name, '+', (size_t)(plus - name))) {
        g_autofree char *before = g_strndup(name, *length = (size_t)(plus - name));
        Answer answer;
        if (!names_peek(client, dir, before, &answer))
            return false;
        if (answer.attr.ino && S_ISREG(answer.attr.mode))
            return true;
    }
    return *name == '+';
}

static bool answers(const Stack *stack, const Atlas__ViewRequest *request, size_t length)
{
    const Atlas__ViewRequest *own = stack->request;
    return own->dir == request->dir && stack->subject_length == length &&
           clock_now_us() < stack->expires_us && memcmp(own->name.data, request->name.data, length) == 0 &&
           own->uid == request->uid && own->n_gids == request->n_gids &&
           (!own->n_gids || memcmp(own->gids, request->gids, own->n_gids * sizeof(uint32_t)) == 0);
}

Stack *stacks_find(Client *client, const Atlas__ViewRequest *request)
{
    const char *name = bytes_text(request->name);
    size_t length = 0;
    if (!measure_subject(client, request->dir, name, &length))
        return NULL;
    g_autoptr(Stack) stack = NULL;
    g_mutex_lock(&client->stacks->lock);
    for (const GList *item = client->stacks->kept.head; item && !stack; item = item->next)
        stack = answers(item->data, request, length) ? stack_ref(item->data) : NULL;
    g_mutex_unlock(&client->stacks->lock);
    /* Whatever is wrong with the terms is for the manager to say. */
    g_autoptr(RasterRequest) terms = stack ? raster_request_parse(name + length, NULL) : NULL;
    return terms && !terms->shape_name && (length || terms->has_extension) && still_holds(client, stack)
               ? g_steal_pointer(&stack)
               : NULL;
}

/* The listing also tells that further views' names are those of no file. */
static void warm(void *item)
{
    g_autofree Warming *warming = item;
    g_autoptr(Stack) stack = warming->stack;
    Client *client = warming->client;
    g_autoptr(Listing) listing = listing_new(client, stack->request->dir);
    if (cache_wants_listing(client->session->cache, stack->request->dir, true))
        listing_get(listing, 0, &(DirEntry){0}, NULL);
    for (size_t i = 0; i < MIN(stack->plan->n_grounds, MAX_GROUNDS_FETCHED); i++)
        names_get_attr(client, stack->plan->grounds[i]->ino, &(Answer){0}, NULL);
}

static void keep(Client *client, Stack *stack)
{
    if (!client->session->caches || stack->plan->n_shapes)
        return;
    parallel_start(warm, g_memdup2(&(Warming){client, stack_ref(stack)}, sizeof(Warming)));
    g_mutex_lock(&client->stacks->lock);
    budget_charge(&client->stacks->account, TYPICAL_STACK_BYTES);
    g_queue_push_head(&client->stacks->kept, stack_ref(stack));
    g_mutex_unlock(&client->stacks->lock);
    stacks_expire(client->stacks);
}

static void *copy_message(const void *message, Arena *arena)
{
    g_autoptr(GBytes) packed = message_pack(message);
    return message_unpack(arena, ((const ProtobufCMessage *)message)->descriptor,
                          g_bytes_get_data(packed, NULL), g_bytes_get_size(packed), NULL);
}

static bool add_file(Stack *stack, size_t index, GError **error)
{
    const Atlas__ViewPlan *plan = stack->plan;
    const Atlas__ViewFile *file = plan->files[index];
    if (file->code == ENODATA && !stack->subject_length)
        return true;
    if (file->code)
        return fail(error, file->code == ENODATA ? EINVAL : file->code, "%s%s",
                    file->code == ENODATA ? "it is no raster: " : "", file->problem);
    g_autoptr(Scene) scene =
        scene_load(plan->tables[file->table - 1].data, plan->tables[file->table - 1].len, error);
    Bricking *bricking = scene ? bricking_new(scene, error) : NULL;
    if (!bricking)
        return false;
    Stacked *stacked = &stack->files[stack->count];
    *stacked =
        (Stacked){file, bricking,
                  (const Atlas__ViewUnit **)arena_alloc(stack->arena, bricking->run_count * sizeof(void *))};
    stack->layers[stack->count++] = (Layer){bytes_text(file->path), g_steal_pointer(&scene)};
    for (size_t i = 0; i < plan->n_units; i++)
        if (plan->units[i]->file == index && plan->units[i]->segment < bricking->run_count &&
            plan->units[i]->n_chunks)
            stacked->runs[plan->units[i]->segment] = plan->units[i];
    return true;
}

static Stack *start_stack(const Atlas__ViewRequest *request, const Atlas__ViewPlan *plan)
{
    Stack *stack = g_atomic_rc_box_new0(Stack);
    Arena *arena = stack->arena = arena_new();
    stack->request = copy_message(request, arena);
    stack->plan = copy_message(plan, arena);
    stack->subject_length = request->name.len - MIN(plan->terms.len, request->name.len);
    stack->layers = arena_alloc(arena, plan->n_files * sizeof(Layer));
    stack->files = arena_alloc(arena, plan->n_files * sizeof(Stacked));
    return stack;
}

static Stack *make_stack(Client *client, const Atlas__ViewRequest *request, const Atlas__ViewPlan *plan,
                         GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    ViewHost host = plans_host(client);
    Atlas__ViewPlan *surveyed = copy_message(plan, arena);
    if (!surveyed) {
        error_set(error, EFBIG, "its plan is too large: take a view of fewer files");
        return NULL;
    }
    /* Only an array that MESSAGE_APPEND has built can grow. */
    surveyed->n_tables = 0;
    for (size_t i = 0; i < plan->n_tables; i++)
        MESSAGE_APPEND(arena, surveyed, tables, plan->tables[i]);
    view_survey(&host, surveyed, false, arena);
    g_autoptr(Stack) stack = start_stack(request, surveyed);
    bool organized = true;
    for (size_t i = 0; i < plan->n_files; i++) {
        if (!add_file(stack, i, error)) {
            error_prefix(error, "%s", bytes_text(plan->files[i]->path));
            return NULL;
        }
    }
    for (size_t i = 0; i < stack->count; i++)
        organized &= stack->layers[i].scene->canvas_start || stack->files[i].runs[0];
    if (stack->plan->n_shapes && !(stack->shape = view_read_shape(&host, stack->plan->shapes[0], error))) {
        error_prefix(error, "within");
        return NULL;
    }
    stack->expires_us = clock_now_us() + (organized ? KEEP_US : KEEP_UNORGANIZED_US);
    return g_steal_pointer(&stack);
}

Stack *stack_new(Client *client, const Atlas__ViewRequest *request, const Atlas__ViewPlan *plan,
                 GError **error)
{
    Stack *stack = make_stack(client, request, plan, error);
    if (stack)
        keep(client, stack);
    return stack;
}

static bool has_changed(GError **error)
{
    return fail(error, ESTALE, "the scene has changed since the view was opened");
}

/* The files among its grounds come first. */
static bool has_same_files(const Atlas__ViewPlan *plan, const Atlas__ViewPlan *known)
{
    bool same = plan->raster && plan->n_files == known->n_files;
    for (size_t i = 0; same && i < known->n_grounds && S_ISREG(known->grounds[i]->mode); i++) {
        Attr now = i < plan->n_grounds ? attr_from_wire(plan->grounds[i]) : (Attr){0},
             then = attr_from_wire(known->grounds[i]);
        same = looks_unchanged(&now, &then);
    }
    for (size_t i = 0; same && i < plan->n_files; i++) {
        const Atlas__Hints *now = plan->files[i]->source->hints, *then = known->files[i]->source->hints;
        same = now && then && g_str_equal(now->access, then->access) &&
               g_str_equal(now->variables, then->variables);
    }
    return same;
}

static bool has_same_planes(const Stack *renewed, const Stack *stack)
{
    bool same = renewed->count == stack->count;
    for (size_t i = 0; same && i < stack->count; i++) {
        const Scene *now = renewed->layers[i].scene, *then = stack->layers[i].scene;
        same = scene_shares_grid(now, then) && now->bands == then->bands && now->type == then->type &&
               now->access == then->access && now->canvas_start == then->canvas_start;
    }
    return same;
}

Stack *stack_renew(Client *client, const Stack *stack, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) cause = NULL;
    /* Its bricks may have moved, so the next view should not try it first. */
    if (stack->count && stack->files->runs[0]) {
        LOCK(client->stacks);
        stop_keeping(client->stacks, (Stack *)stack);
    }
    Atlas__ViewPlan *plan = plans_ask(client, stack->request, arena, &cause);
    if (!plan && !error_is(cause, ENOENT)) {
        error_move(error, &cause);
        return NULL;
    }
    if (!plan || !has_same_files(plan, stack->plan)) {
        has_changed(error);
        return NULL;
    }
    /* The files are the same, so what was found in them need not be asked for again. */
    for (size_t i = 0; i < plan->n_files; i++) {
        const Atlas__ViewFile *known = stack->plan->files[i];
        if (plan->files[i]->table)
            continue;
        if (known->table)
            MESSAGE_APPEND(arena, plan, tables, stack->plan->tables[known->table - 1]);
        plan->files[i]->table = known->table ? (uint32_t)plan->n_tables : 0;
        plan->files[i]->code = known->code;
    }
    Stack *renewed = make_stack(client, stack->request, plan, error);
    if (renewed && !has_same_planes(renewed, stack)) {
        has_changed(error);
        g_clear_pointer(&renewed, stack_unref);
    }
    return renewed;
}

bool stack_check_unchanged(Client *client, const Stack *stack, uint32_t layer, GError **error)
{
    g_autoptr(GError) cause = NULL;
    Answer now = {0};
    if (!names_get_attr(client, stack->files[layer].file->ino, &now, &cause))
        return error_is(cause, ENOENT) ? has_changed(error) : error_move(error, &cause);
    for (size_t i = 0; i < stack->plan->n_grounds; i++) {
        Attr then = attr_from_wire(stack->plan->grounds[i]);
        if (looks_unchanged(&now.attr, &then))
            return true;
    }
    return has_changed(error);
}
