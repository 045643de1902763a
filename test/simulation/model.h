/* The model: a small directory tree that one caller changes at a time, by the rules of POSIX. It shares no
 * code with the product. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Each directory has these few names to choose from, so that operations collide. */
#define NAME_COUNT ((uint8_t)4)
#define MAX_TAGS ((uint8_t)96)

/* Stands for an inode. The workload chooses it, and gives it to the inode as its owner. */
typedef uint8_t Tag;

#define NO_TAG 0
#define TOP_TAG 1
#define TOP_MODE 0755
/* In a listing: an inode of which the workload has only seen the number. */
#define ANY_TAG UINT8_MAX

typedef struct {
    uint16_t mode; /* with its type; 0 if it was never made */
    uint8_t links; /* 0 once it has been removed */
    Tag parent;    /* of a directory */
    Tag entries[NAME_COUNT];
} Inode;

/* It has no padding, so equal trees have equal bytes. */
typedef struct {
    Inode inodes[MAX_TAGS];
} Tree;

typedef enum {
    MAKE,
    LINK,
    UNLINK,
    RMDIR,
    RENAME,
    RENAME_IF_FREE,
    EXCHANGE,
    CHMOD,
    LOOK_UP,
    STAT,
    LIST
} Verb;

/* As an operation's `code`: the caller timed out or died, so it may or may not have been carried out. */
#define UNANSWERED (-1)

/* An operation with its outcome. Which fields count depends on the verb, as op_describe() shows. */
typedef struct {
    Verb verb;
    Tag dir, new_dir, inode;
    uint8_t name, new_name;
    uint16_t mode;
    uint8_t links;
    Tag entries[NAME_COUNT];
    int code; /* 0, an errno value or UNANSWERED */
} Op;

/* An empty directory, TOP_TAG. */
Tree tree_new(void);

/* Returns whether the operation can have had its outcome in this tree, and if so makes its change. One that
 * is UNANSWERED is taken to have succeeded. */
bool tree_apply(Tree *tree, const Op *op);

/* Whether it has, or may have, changed the tree. */
bool op_changes(const Op *op);

const char *name_text(uint8_t name);

/* The caller frees these. */
char *op_describe(const Op *op);
char *tree_describe(const Tree *tree);
