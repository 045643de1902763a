/* The first rows of a file, kept for detection. */
#pragma once

#include "geo/records/row.h"

#define SAMPLE_MAX_ROWS 1000
#define DETECT_IGNORE "or leave the file out with the policy key ignore"

typedef struct {
    uint64_t line;
    Span text;
    Span *cells; /* The value of every column. */
    uint64_t next_offset, next_line;
} SampleRow;

typedef struct {
    const Input *input;
    size_t count;
    SampleRow rows[SAMPLE_MAX_ROWS];
} Sample;

/* Chooses the columns of position. `has_coordinates` says that the header names a latitude and a longitude.
 * Fails with EINVAL if several fit equally well. */
bool sample_choose_place(const Sample *sample, bool has_coordinates, Table *table, GError **error);

/* A few rows may lack a position. If most do, these are not the columns, or not degrees: fails with EINVAL.
 */
bool sample_check_places(const Sample *sample, const Table *table, GError **error);

/* Fills in `table->time`. If the sample leaves the order of day and month open, reads on until a row decides
 * it. Fails with EINVAL rather than guess. */
bool sample_detect_time(const Sample *sample, Table *table, GError **error);
