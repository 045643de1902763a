/* Going through one table, for the agent and atlas-organize alike. */
#pragma once

#include "base/root.h"
#include "geo/records/organize.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

/* It refers to `source`. */
Input survey_input(int fd, const Atlas__TableSource *source);

typedef struct {
    Atlas__Organized *outcome;
    Arena *arena;
    bool reads_rows; /* Otherwise it is only detected, and its earlier segments confirmed. */
    /* Is given the survey as its context. May be NULL. */
    bool (*take_chunk)(const ChunkSummary *summary, Span bytes, void *survey, GError **error);
} Survey;

/* Fills in the outcome. A fault of the file's contents, which no retry would cure, goes there and is no
 * failure. */
bool survey_run(Survey *survey, int fd, const Atlas__TableSource *source, GError **error);

/* Makes the chunks that are listed, and their names, durable. */
bool survey_sync_chunks(const Root *root, const Atlas__Organized *outcome, GError **error);

/* Makes a failure that is the file's own the whole outcome. Moves any other to `*error`. */
bool survey_record_file_error(Atlas__Organized *outcome, GError **cause, Arena *arena, GError **error);
