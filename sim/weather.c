#include "sim/weather.h"

#include "geo/calendar.h"
#include "geo/geohash.h"

#define YEAR_DAYS 365
#define FREEZING 273

static const GeoBox REGION = {-152, 12, -49, 61};

static double normal(GRand *random)
{
    return sqrt(-2 * log(1 - g_rand_double(random))) * cos(2 * G_PI * g_rand_double(random));
}

Reading weather_draw_at(GRand *random, double lat, double lon, int64_t time)
{
    double summer = -cos(2 * G_PI * (double)time / (YEAR_DAYS * (double)DAY_US));
    double temperature = 301 - (lat - REGION.south) * (0.6 - 0.35 * summer) + 5 * normal(random);
    double humidity = 65 + 22 * normal(random);
    double wind = 5 * hypot(normal(random), normal(random));
    double snow = temperature < FREEZING ? -log(1 - g_rand_double(random)) : 0;
    return (Reading){lat, lon, time, {temperature, CLAMP(humidity, 0, 100), wind, snow}};
}

Reading weather_draw(GRand *random)
{
    double lat = g_rand_double_range(random, REGION.south, REGION.north);
    double lon = g_rand_double_range(random, REGION.west, REGION.east);
    return weather_draw_at(random, lat, lon,
                           g_rand_int_range(random, 0, WEATHER_YEARS * YEAR_DAYS * 4) * (DAY_US / 4));
}

PathLayout weather_layout(unsigned precision)
{
    static const char *const NAMES[WEATHER_FEATURES] = {"temperature", "humidity", "wind", "snow"};
    PathLayout layout = {0};
    if (precision)
        layout = (PathLayout){
            0,
            2,
            {{FEATURE_CELL, FEATURE_CELL_BITS - (int)precision * GEOHASH_CHARACTER_BITS, 1, "cell"},
             {FEATURE_TIME, 0, 30.0 * DAY_US, "time"}}};
    for (size_t i = 0; i < WEATHER_FEATURES; i++) {
        layout.features[layout.count] = (Feature){FEATURE_COLUMN, .unit = 1};
        g_strlcpy(layout.features[layout.count++].name, NAMES[i], FEATURE_NAME_BYTES);
    }
    return layout;
}

Path weather_path(const PathLayout *layout, const Reading *reading)
{
    Path path = {{0}};
    size_t first = layout->count - WEATHER_FEATURES;
    if (first) {
        path.ticks[0] = (int32_t)(geohash_key(reading->lat, reading->lon) >>
                                  (GEOHASH_KEY_BITS - FEATURE_CELL_BITS + layout->features[0].shift));
        path.ticks[1] = feature_tick(&layout->features[1], (double)reading->time);
    }
    for (size_t i = 0; i < WEATHER_FEATURES; i++)
        path.ticks[first + i] = feature_tick(&layout->features[first + i], reading->values[i]);
    return path;
}
