/* The built-in apps. A task runs one on a slice of a file, which starts and ends with a line, and writes a
 * partial result. A merge takes those, in the order of the slices, and writes the answer.
 *
 * A partial result is lines of text, and the manager keeps it for a while, so it is a stored format. */
#pragma once

#include "geo/span.h"

#include <stdio.h>

/* How much of a file's start an app that reads rows is given. */
#define APP_HEAD_BYTES (64 * 1024)

typedef struct {
    int input; /* read in order, so it may be a pipe */
    FILE *output;
    uint64_t offset; /* of the slice in its file */
    bool final;      /* it ends where the file does */
    Span head;
    /* An app that reads rows sets these if the slice ends inside one: the next is to start with that row. */
    bool stopped;
    uint64_t used_bytes;
} AppTask;

/* What a merge has so far. */
typedef struct {
    FILE *output;
    const char *file; /* that the partial result is of; NULL if the job has only one */
    void *state;      /* the app's own, from `open` */
} AppMerge;

typedef struct {
    const char *name;
    double speed; /* as a share of a site's compute power, until its rate has been learned */
    bool reads_rows;
    /* Reads the arguments, which must outlive the result. Fails with EINVAL. It may use much memory, so it is
     * not for a daemon. */
    void *(*open)(char **args, GError **error);
    void (*close)(void *state);
    bool (*run)(void *state, AppTask *task, GError **error);
    /* `line` is without its end. Returns false if it is malformed. */
    bool (*merge)(AppMerge *merge, Span line);
    void (*finish)(AppMerge *merge);
} App;

extern const App app_wc, app_grep, app_aggregate, app_groupby;

/* Ends with NULL. */
extern const App *const apps_built_in[];

/* NULL for a name that is not built in. */
const App *app_find(const char *name);

/* Merges the whole lines at the start of `text`, and removes them. Fails with EBADMSG. */
bool app_merge_lines(const App *app, AppMerge *merge, GString *text, GError **error);

/* For the apps: takes a decimal number, and a space if one follows, from `text` and adds it to `*sum`. */
bool app_add_count(Span *text, uint64_t *sum);
