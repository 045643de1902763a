/* The spelling that the terms of every view share. Each function fails with EINVAL. */
#pragma once

#include "geo/box.h"

#define VIEW_MAX_TERMS 64
#define VIEW_MAX_BYTES 4096

/* None is spelt with a prefix of a later one. */
typedef enum {
    OP_NOT_EQUAL,
    OP_AT_MOST,
    OP_AT_LEAST,
    OP_EQUAL,
    OP_BELOW,
    OP_ABOVE,
    OP_COUNT,
} Operator;

/* One term, with its escapes decoded. */
typedef struct {
    char *name;
    Operator op;
    char *value;
    char *upper; /* What follows "..", or NULL if the value is not a range. */
} Term;

/* A copy of what follows the '+' that `name` starts with. The caller frees it. */
char *term_list(const char *name, GError **error);

/* Hands each term of such a list, its extension gone, to `add`, and names the term in a failure. */
bool term_each(const char *list, bool (*add)(const char *text, void *context, GError **error), void *context,
               GError **error);

/* `term` starts zeroed. */
bool term_split(const char *text, Term *term, GError **error);
void term_clear(Term *term);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Term, term_clear)

/* How many numbers the value would have. */
size_t term_count_numbers(const Term *term);

/* `form` shows the user how to write it. */
bool term_read_numbers(const Term *term, double *numbers, size_t count, const char *form, GError **error);

/* West is above east if the box crosses 180°. */
bool term_read_box(const Term *term, GeoBox *box, GError **error);

bool term_check_point(double lon, double lat, GError **error);

/* Whether the value can name a file of shapes. */
bool term_check_shape_name(const Term *term, GError **error);
