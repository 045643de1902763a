/* Lists of objects for the mover to work through. Each is an array of Listed, to which these append. */
#pragma once

#include "mdm/store/store.h"

typedef struct {
    uint64_t object, size;
} Listed;

GArray *object_list_new(void);
void object_list_add(GArray *list, uint64_t object, uint64_t size);

void object_list_add_all(Store *store, GArray *list);

/* Those that have bytes and are not chunks, the largest first. */
void object_list_add_by_size(Store *store, GArray *list);

/* Those with a live or a spent replica on the site. */
void object_list_add_on_site(Store *store, GArray *list, uint32_t site);

/* A file's objects and its chunks, or the pack with this number. */
void object_list_add_file(Store *store, GArray *list, uint64_t ino);

/* Those that have a `wanted_site` (mdm/catalog/objects.h), and that nobody has open. */
void object_list_add_returning(Store *store, GArray *list);

/* Goes through the `limit` objects that follow `after`. Those with a live replica on a site that is being
 * drained go in `leaving`. Others with only one replica are listed only with `singles`. Returns the last of
 * the page, or 0 if it was empty. */
uint64_t object_list_add_page(Store *store, GArray *list, GArray *leaving, uint64_t after, unsigned limit,
                              bool singles);
