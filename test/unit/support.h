/* What the unit tests of the manager and of the client share. */
#pragma once

#include "base/error.h"
#include "base/io.h"
#include "proto/attr.h"

#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

/* A message in the test's arena, with these fields: NEW(Make, make, .dir = 1). */
#define NEW(Type, type, ...)                                                                                 \
    ((Atlas__##Type *)arena_copy(                                                                            \
        arena, &(Atlas__##Type){.base = PROTOBUF_C_MESSAGE_INIT(&atlas__##type##__descriptor), __VA_ARGS__}, \
        sizeof(Atlas__##Type)))
/* An operation: NEW_OP(MAKE, Make, make, .dir = 1). */
#define NEW_OP(KIND, Type, type, ...) \
    NEW(Op, op, .kind_case = ATLAS__OP__KIND_##KIND, .type = NEW(Type, type, __VA_ARGS__))

/* Each test has its own. */
static Arena *arena;
static GRand *choices;

static inline void ignore_log(const char *domain, GLogLevelFlags level, const char *message, void *context)
{
    (void)domain;
    (void)level;
    (void)message;
    (void)context;
}

/* Keeps what the product never frees from counting as a leak, and returns it. */
static inline void *keep_for_ever(void *object)
{
    static GSList *volatile kept;
    kept = g_slist_prepend(kept, object);
    return object;
}

/* Returns a new directory. */
static inline char *start_test(void)
{
    g_log_set_handler(NULL, G_LOG_LEVEL_WARNING | G_LOG_LEVEL_MESSAGE, ignore_log, NULL);
    arena = arena_new();
    choices = g_rand_new_with_seed(1);
    return keep_for_ever(g_dir_make_tmp("atlas-test-XXXXXX", NULL));
}

static inline void end_test(const char *directory)
{
    io_remove_tree(AT_FDCWD, directory);
    arena_free(arena);
    g_rand_free(choices);
}

/* A number below `bound`. */
static inline unsigned choose(unsigned bound)
{
    return (unsigned)g_rand_int_range(choices, 0, (int)bound);
}

static inline Atlas__Op *make_op(uint64_t dir, const char *name, uint32_t type)
{
    return NEW_OP(MAKE, Make, make, .dir = dir, .name = bytes_of(arena_text(arena, name)),
                  .mode = type | 0755);
}

static inline Atlas__Op *unlink_op(uint64_t dir, const char *name, bool directory)
{
    return NEW_OP(UNLINK, Unlink, unlink, .dir = dir, .name = bytes_of(name), .directory = directory);
}

static inline Atlas__Op *rename_op(uint64_t dir, const char *name, uint64_t new_dir, const char *new_name)
{
    return NEW_OP(RENAME, Rename, rename, .dir = dir, .name = bytes_of(name), .new_dir = new_dir,
                  .new_name = bytes_of(new_name));
}
