#include "base/arena.h"

#include <stddef.h>
#include <string.h>

enum {
    FIRST_BLOCK_BYTES = 896,
    MAX_BLOCK_BYTES = 64 * 1024
};

typedef struct Block {
    struct Block *next;
    max_align_t data[];
} Block;

struct Arena {
    Block *blocks;
    char *free;
    size_t left;
    size_t block_bytes;
};

Arena *arena_new(void)
{
    Arena *arena = g_new0(Arena, 1);
    arena->block_bytes = FIRST_BLOCK_BYTES;
    return arena;
}

void arena_free(Arena *arena)
{
    while (arena->blocks) {
        Block *block = arena->blocks;
        arena->blocks = block->next;
        g_free(block);
    }
    g_free(arena);
}

static void *add_block(Arena *arena, size_t size)
{
    Block *block = g_malloc(sizeof(Block) + size);
    block->next = arena->blocks;
    arena->blocks = block;
    return block->data;
}

static void *allocate(Arena *arena, size_t size)
{
    size = (size / _Alignof(max_align_t) + 1) * _Alignof(max_align_t);
    if (size > arena->left) {
        if (size > arena->block_bytes / 2)
            return add_block(arena, size);
        arena->free = add_block(arena, arena->block_bytes);
        arena->left = arena->block_bytes;
        arena->block_bytes = MIN(arena->block_bytes * 2, MAX_BLOCK_BYTES);
    }
    void *memory = arena->free;
    arena->free += size;
    arena->left -= size;
    return memory;
}

void *arena_alloc(Arena *arena, size_t size)
{
    return memset(allocate(arena, size), 0, size);
}

void *arena_copy(Arena *arena, const void *data, size_t size)
{
    char *copy = allocate(arena, size + 1);
    if (size)
        memcpy(copy, data, size);
    copy[size] = '\0';
    return copy;
}

char *arena_text(Arena *arena, const char *text)
{
    return text ? arena_copy(arena, text, strlen(text)) : NULL;
}

char *arena_take(Arena *arena, char *text)
{
    char *copy = arena_text(arena, text);
    g_free(text);
    return copy;
}

void *arena_grow(Arena *arena, void *array, size_t count, size_t size)
{
    /* The capacity is the next power of two, so it need not be stored. */
    if (count & (count - 1))
        return array;
    void *larger = allocate(arena, MAX(count * 2, 1) * size);
    if (count)
        memcpy(larger, array, count * size);
    return larger;
}
