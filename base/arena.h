/* Memory that is freed all at once: everything that one request or one reply needs. Not thread-safe. */
#pragma once

#include <glib.h>

typedef struct Arena Arena;

Arena *arena_new(void);
void arena_free(Arena *arena);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Arena, arena_free)

/* `size` zeroed bytes, aligned for any type. */
void *arena_alloc(Arena *arena, size_t size) G_GNUC_MALLOC __attribute__((returns_nonnull));

/* A copy of `size` bytes with a NUL after them. */
void *arena_copy(Arena *arena, const void *data, size_t size);

/* A copy of a string, or NULL for NULL. */
char *arena_text(Arena *arena, const char *text);

/* Moves a string from g_malloc() into the arena. */
char *arena_take(Arena *arena, char *text);

/* Returns `array`, or a larger copy, with room for one more than its `count` elements of `size` bytes.
 * The array must have been built by this function alone. */
void *arena_grow(Arena *arena, void *array, size_t count, size_t size);

/* Appends to an array that has a count beside it. */
#define ARENA_APPEND(arena, array, count, element)                                                      \
    do {                                                                                                \
        (array) =                                                                                       \
            (__typeof__(array))arena_grow(arena, (void *)(array), count, sizeof(__typeof__(*(array)))); \
        (array)[count] = (element);                                                                     \
        (count)++;                                                                                      \
    } while (0)
