/* Made-up readings over North America, with the four features that the Galileo paper indexes. */
#pragma once

#include "geo/graph/paths.h"

#define WEATHER_YEARS 4
#define WEATHER_FEATURES 4

typedef struct {
    double lat, lon;
    int64_t time;
    double
        values[WEATHER_FEATURES]; /* temperature in kelvin, humidity in per cent, wind in m/s and snow in m */
} Reading;

/* Anywhere, at any of four times a day. */
Reading weather_draw(GRand *random);

/* Another at the same place. */
Reading weather_draw_at(GRand *random, double lat, double lon, int64_t time);

/* With ticks of 1 for the four features, after a cell of `precision` and a month unless that is 0. */
PathLayout weather_layout(unsigned precision);
Path weather_path(const PathLayout *layout, const Reading *reading);
