/* A view, bound to the columns of one table. For one thread. Private to geo/. */
#pragma once

#include "geo/records/mapping.h"
#include "geo/terms.h"

typedef enum {
    TEST_PLACE = 1,
    TEST_TIME = 2,
    TEST_COLUMNS = 4,
} Tests;

typedef struct {
    const View *view;
    const Table *table;
    uint64_t fingerprint;
    Mapping *mapping;
    Row *row;
    size_t columns[VIEW_MAX_TERMS]; /* For each column term. */
    unsigned tests;                 /* Those that the view has terms for. */
    bool hopeless;                  /* The table lacks something that the view asks about. */
} Matcher;

/* The arguments must outlive it. Fails as mapping_new() does. */
Matcher *matcher_new(const View *view, const Table *table, const Output *output, GError **error);
void matcher_free(Matcher *matcher);

/* Returns 1 if the row passes these tests, 0 if not, or -1. */
int matcher_test(const Matcher *matcher, Row *row, unsigned tests, GError **error);
