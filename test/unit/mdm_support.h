/* A manager for unit tests, with a new catalog for each test and no sites, threads or network. Tests call its
 * handlers directly. */
#pragma once

#include "mdm/namespace/commit.h"
#include "mdm/namespace/reads.h"
#include "test/unit/support.h"

#define MANAGER_TEST(function) cmocka_unit_test_setup_teardown(function, start_manager, stop_manager)

static Manager *manager;

static inline int start_manager(void **state)
{
    (void)state;
    manager = keep_for_ever(g_new0(Manager, 1));
    manager->directory = start_test();
    g_autofree char *path = g_build_filename(manager->directory, "catalog.db", NULL);
    manager->catalog = catalog_open(path, true, "test", NULL);
    assert_non_null(manager->catalog);
    manager->workers = workers_new();
    manager->events = events_new();
    manager->leases = leases_new();
    return 0;
}

static inline int stop_manager(void **state)
{
    (void)state;
    catalog_stop(manager->catalog);
    end_test(manager->directory);
    return 0;
}

/* Fills in `reply` and returns it. The call must succeed. */
static inline void *call_manager(bool (*handle)(RpcCall *, GError **), const void *request, void *reply)
{
    g_autoptr(GError) error = NULL;
    RpcCall call = {.context = manager,
                    .peer = {ROLE_ADMIN, "test", 0},
                    .arena = arena,
                    .request = request,
                    .reply = reply};
    if (!handle(&call, &error))
        fail_msg("%s", error->message);
    return reply;
}

/* Sends a batch of operations, which end with NULL. */
#define COMMIT(session, ...) commit_ops(session, (Atlas__Op *[]){__VA_ARGS__, NULL})
static inline Atlas__BatchReply *commit_ops(uint64_t session, Atlas__Op *const *ops)
{
    Atlas__Batch *batch = NEW(Batch, batch, .session = session);
    for (; *ops; ops++)
        MESSAGE_APPEND(arena, batch, ops, *ops);
    return call_manager(handle_commit, batch, MESSAGE_NEW(arena, batch_reply));
}

static inline Atlas__Result *run_op(Atlas__Op *op)
{
    return COMMIT(0, op)->results[0];
}

/* Returns its inode number. */
static inline uint64_t make(uint64_t dir, const char *name, uint32_t type)
{
    const Atlas__Result *result = run_op(make_op(dir, name, type));
    assert_int_equal(result->code, 0);
    return result->ino;
}

/* The ino of the result is 0 if there is no such name. */
static inline Attr look_up(uint64_t dir, const char *name)
{
    const Atlas__Found *found =
        call_manager(handle_lookup, NEW(LookupRequest, lookup_request, .dir = dir, .name = bytes_of(name)),
                     MESSAGE_NEW(arena, found));
    return found->attr ? attr_from_wire(found->attr) : (Attr){0};
}
