/* One request to each site that has a part in some steps of a view, and their answers. */
#pragma once

#include "dcm/view/steps.h"
#include "geo/records/piece.h"

typedef struct ViewRound ViewRound;

/* With `dry`, sites read no rows of chunks. */
ViewRound *view_round_new(const ViewSteps *steps, bool dry);
void view_round_free(ViewRound *round);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ViewRound, view_round_free)

/* Returns the step's number in the round. */
uint32_t view_round_add(ViewRound *round, const ViewStep *step);

/* Whether its requests, or their answers, are as large as they should get. */
bool view_round_is_full(const ViewRound *round);

void view_round_run(ViewRound *round);

/* Fails if any site failed to answer its part of the step. */
bool view_round_check(const ViewRound *round, uint32_t number, GError **error);

bool view_round_merge(const ViewRound *round, uint32_t number, const Merging *merging, GError **error);

/* What the site read from its disk to answer. */
uint64_t view_round_bytes_read(const ViewRound *round, uint32_t site);

/* A nameless file for a view or a piece of one, or -1. */
int view_open_scratch(const ViewHost *host, GError **error);

/* Appends to such a file. */
bool view_write_scratch(int fd, const void *data, size_t size, GError **error);
