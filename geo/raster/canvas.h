/* A canvas is a raster that lives as bricks and is written through views. Its file is a valid BigTIFF, whose
 * tiles are its planes, not compressed and in the order of their numbers. So the place of every pixel is
 * fixed, writers of separate windows write separate bytes, and the file is kept as safe as any other.
 *
 *   0   16  the BigTIFF header, which points just past the description
 *   16  16  "atlasfs canvas", a line feed and a NUL
 *   32  8   where the first plane starts
 *   40  8   the size of the description
 *   48      the scene as JSON, padded with spaces to an even size; then the TIFF's directory
 *
 * A program that changes the TIFF's directory moves it, and the file is then an ordinary scene. */
#pragma once

#include "geo/raster/bricking.h"

#define CANVAS_HEADER_BYTES 48

/* What a new canvas is to have in place of its model's. */
typedef struct {
    const char *order;
    uint32_t bands;         /* 0 for the same */
    const SampleType *type; /* may be NULL */
    const char *nodata;     /* may be NULL, or "none" */
} CanvasOptions;

/* The scene of a new canvas with the grid of `like`. `*head` gets all that comes before its planes. Fails
 * with EINVAL. */
Scene *canvas_design(const Scene *like, const CanvasOptions *options, GBytes **head, GError **error);

uint64_t canvas_size(const Scene *scene, const Bricking *bricking);

/* Given CANVAS_HEADER_BYTES of a file, how many canvas_read() needs; or 0 if it is no canvas. */
size_t canvas_head_bytes(Span header);

/* NULL if the file is not one after all. `*error` is set only for one of a newer format. */
Scene *canvas_read(Span head, uint64_t file_size, GError **error);
