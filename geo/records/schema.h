/* The inside of a Table. Private to geo/. */
#pragma once

#include "geo/instant.h"
#include "geo/records/charset.h"
#include "geo/records/table.h"

#define TIME_MAX_COLUMNS 6

/* The numbers that look like a count since 1970: 1973 to 2286. */
#define EPOCH_MIN_SECONDS 1e8
#define EPOCH_MAX_SECONDS 1e10

/* How to get a row's time: join these columns with spaces and read the result. */
typedef struct {
    size_t count; /* 0 if the file has no time. */
    size_t columns[TIME_MAX_COLUMNS];
    size_t clock_digits; /* Unless 0, the last column is a clock whose leading zeros may have been lost. */
    char *format;        /* NULL for instant_parse(). */
    DateOrder order;
} TimeRule;

/* The values are stored. */
typedef enum {
    FORM_TEXT = 0,
    FORM_FEATURES = 1, /* GeoJSON */
    FORM_GRID = 2,
} Form;

struct Table {
    Form form;
    bool gzip;
    GString *encoding; /* As in charset.h. */
    GString *remark;   /* Of a grid: what was left out, and the like. */
    char delimiter;
    bool decimal_comma;
    uint64_t data_offset; /* Where rows start, in the text as UTF-8. */
    uint64_t data_line;   /* The number of that line, from 1. */
    GString *header;      /* As written, without the line end. */
    GPtrArray *names;     /* Of the columns: UTF-8, without quotes and padding. */
    size_t lat, lon;
    bool has_geometry; /* Then `lat` and `lon` are both the column that has it. */
    TimeRule time;
};

Table *table_new(void);

/* The file's bytes, unpacked and in UTF-8, whatever their form. */
Feed *table_decode(const Table *table, const Input *input);

/* Equal for two tables only if they read a file alike. */
uint64_t table_fingerprint(const Table *table);
