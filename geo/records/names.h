/* Column names: matching them, and what they suggest that a column holds. All names are UTF-8. */
#pragma once

#include "geo/number.h"

#define NAME_ABSENT (-1)
#define NAME_AMBIGUOUS (-2)

/* A form in which names that differ only in letter case or in the encoding of accents are equal. The caller
 * frees the result. */
char *name_fold(const char *name);

/* The index of the one name spelled as `wanted`, or else of the one that folds as it does; otherwise
 * NAME_ABSENT or NAME_AMBIGUOUS. */
int names_find(const GPtrArray *names, const char *wanted);

/* The first few names, for a message. The caller frees the result. */
char *names_list(const GPtrArray *names);

/* How well a name fits a role. */
typedef enum {
    FIT_NONE,
    FIT_ASIDE, /* A time, but of something else: "updated". */
    FIT_PART,  /* "Site Latitude", "acq_date" */
    FIT_WHOLE, /* "LAT", "latitude (deg)", "Date" */
} Fit;

Fit name_fit_axis(const char *name, Axis axis);
Fit name_fit_time(const char *name);

/* Whether one of the words of a name is in `list`, which is lower case with spaces between its words. */
bool name_has_word(const char *name, const char *list);

/* Whether the name, leaving out units and punctuation, is in `list`. */
bool name_is(const char *name, const char *list);

/* Whether `clock` names the time of day that goes with `date`, as acq_time does with acq_date. */
bool name_is_clock_of(const char *clock, const char *date);
