/* What atlasctl prints: aligned tables, JSON and a progress bar. Users' text is made printable on the way. */
#pragma once

#include "proto/message.h"

#include <jansson.h>
#include <stdint.h>

/* Rows of cells. */
typedef GPtrArray Grid;

Grid *grid_new(void);
/* Takes cells up to a NULL, and copies them. */
void grid_add(Grid *grid, ...) G_GNUC_NULL_TERMINATED;
/* Prints and frees it. */
void grid_print(Grid *grid);

/* Short texts for cells. Each lasts for the next fifteen calls of any of them. */
const char *output_bytes(double bytes);
const char *output_rate(double bytes_per_second);
const char *output_seconds(double seconds);
/* In whole seconds, minutes, hours or days. */
const char *output_age(int64_t age_ns);
const char *output_time(int64_t time_ns);
const char *output_format(const char *format, ...) G_GNUC_PRINTF(1, 2);

void output_line(const char *format, ...) G_GNUC_PRINTF(1, 2);
/* On standard error, after the program's name. */
void output_note(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* A JSON string. Bytes that are not UTF-8 become \xNN. */
json_t *output_text(const char *text);
json_t *output_texts(char *const *texts, size_t count);
json_t *output_paths(const ProtobufCBinaryData *paths, size_t count);
/* Prints and frees it. */
void output_json(json_t *value);

/* Draws a bar if standard error is a terminal. Thread-safe. */
void output_progress(uint64_t done_bytes, uint64_t total_bytes);
void output_end_progress(void);
