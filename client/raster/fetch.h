/* Fetching the pixels of one swath of a window. Each site is asked once for all the bricks that it has,
 * and a site whose directory is on this machine is read directly. A brick that no replica provides is cut
 * from the original raster. */
#pragma once

#include "client/raster/stack.h"

/* Some rows of some of a selection's bands. */
typedef struct {
    uint32_t band, bands;
    uint32_t row, rows;
} Swath;

/* Where a swath goes, band by band and row by row. */
typedef struct {
    uint8_t *samples;
    /* May be told, on any thread and in any order, that so many bands are final while the rest are on their
     * way. */
    void (*advance)(uint32_t bands, void *context);
    void *context;
} Delivery;

/* `selection` was made from the stack, or from one that it renews. If the stack proves to be out of date,
 * `*renewed` gets a newer one. */
bool fetch_swath(Client *client, Stack *stack, const Selection *selection, Swath swath, Delivery delivery,
                 Stack **renewed, GError **error);

/* Adds what that would read to an array of SiteCost. */
void fetch_explain(const Stack *stack, const Selection *selection, GArray *costs);
