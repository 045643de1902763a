/* Numbers and coordinates as they are written in files, rounded correctly and free of the locale. */
#pragma once

#include "geo/span.h"

/* Reads all of `text` as a finite decimal number, with an optional sign and exponent. With `decimal_comma`,
 * a comma is the decimal mark, and a point is one only where it cannot be grouping thousands. */
bool number_parse(Span text, bool decimal_comma, double *value);

/* Reads a number times 10^`power`, rounded down, with no floating point. `*exact` tells whether nothing was
 * lost. False if the text is no number or the result exceeds 10^18 in size. */
bool number_parse_scaled(Span text, int power, int64_t *value, bool *exact);

/* Appends a finite number in the fewest digits that read back as it: as a float, if it is `single`. */
void number_append(GString *out, double value, bool single);

typedef enum {
    AXIS_LAT,
    AXIS_LON,
} Axis;

typedef enum {
    COORDINATE_OK,
    COORDINATE_NONE,    /* Blank, no number, or out of range. */
    COORDINATE_FOREIGN, /* Plainly a coordinate, in a spelling that is not read, such as degrees and minutes.
                         */
} CoordinateResult;

/* Reads decimal degrees, with either decimal mark, an optional degree sign and an optional hemisphere letter.
 * A longitude above 180 and up to 360 becomes the double nearest to its value less 360. */
CoordinateResult coordinate_parse(Span text, Axis axis, double *degrees);
