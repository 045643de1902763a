/* Prints readings of 20,000 clustered weather stations, in order of arrival: each reports once an hour, at
 * its own second, and one report in a hundred is held up for as long as half an hour. Usage: stations ROWS */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum {
    STATIONS = 20000,
    CLUSTERS = 100,
    HOUR_SECONDS = 3600,
    START_SECONDS = 1704067200 /* 2024 */
};

typedef struct {
    char name[16], place[32];
    double temperature, humidity, pressure;
} Station;

static double uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005 + 1442695040888963407;
    return ((double)(state >> 11) + 0.5) / 0x1p53;
}

static double normal(void)
{
    return (uniform() + uniform() + uniform() - 1.5) * 2;
}

static void place_stations(Station *stations)
{
    double centres[CLUSTERS][2];
    for (int i = 0; i < CLUSTERS; i++) {
        centres[i][0] = uniform() * 110 - 45;
        centres[i][1] = uniform() * 340 - 170;
    }
    for (int i = 0; i < STATIONS; i++) {
        const double *centre = centres[(int)(uniform() * CLUSTERS)];
        double lat = centre[0] + normal() * 2;
        double lon = centre[1] + normal() * 2;
        stations[i] = (Station){.temperature = 28 - fabs(lat) / 2, .humidity = 60, .pressure = 1013};
        (void)snprintf(stations[i].name, sizeof(stations[i].name), "ST%05d", i * 7919 % STATIONS);
        (void)snprintf(stations[i].place, sizeof(stations[i].place), "%.5f,%.5f", lat, lon);
    }
}

int main(int argc, char **argv)
{
    static Station stations[STATIONS];
    long rows = argc == 2 ? strtol(argv[1], NULL, 10) : 0;
    place_stations(stations);
    puts("station,time,lat,lon,temperature,humidity,pressure,wind");
    for (long row = 0; row < rows; row++) {
        const Station *station = &stations[row % STATIONS];
        time_t seconds = START_SECONDS + row * HOUR_SECONDS / STATIONS;
        if (uniform() < 0.01)
            seconds -= (time_t)(uniform() * HOUR_SECONDS / 2);
        char time[32];
        (void)strftime(time, sizeof(time), "%FT%TZ", gmtime_r(&seconds, &(struct tm){0}));
        int tenths[] = {(int)((station->temperature + normal() * 5) * 10),
                        (int)((station->pressure + normal() * 8) * 10), (int)(fabs(normal()) * 50)};
        printf("%s,%s,%s,%s%d.%d,%d,%d.%d,%d.%d\n", station->name, time, station->place,
               tenths[0] < 0 ? "-" : "", abs(tenths[0]) / 10, abs(tenths[0]) % 10,
               (int)(station->humidity + normal() * 13), tenths[1] / 10, tenths[1] % 10, tenths[2] / 10,
               tenths[2] % 10);
    }
    return fflush(stdout) != 0;
}
