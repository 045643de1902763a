/* Lists of objects for the mover to work through. Each is an array of Listed, to which these append. */
#pragma once

#include "mdm/store/store.h"

typedef struct {
    uint64_t object, size;
} Listed;

GArray *object_list_new(void);
void object_list_add(GArray *list, uint64_t object, uint64_t size);
/* For the catalog's own queries. Takes rows of an object and its size, and frees them. */
void object_list_add_rows(GArray *list, Rows *rows);

void object_list_add_all(Store *store, GArray *list);

/* Those that have bytes and are not chunks, the largest first. */
void object_list_add_by_size(Store *store, GArray *list);

/* Those with a live or a spent replica on the site. */
void object_list_add_on_site(Store *store, GArray *list, uint32_t site);

/* A file's objects and its chunks, or the pack with this number. */
void object_list_add_file(Store *store, GArray *list, uint64_t ino);

/* Those that have a `wanted_site` (mdm/catalog/objects.h), and that nobody has open. */
void object_list_add_returning(Store *store, GArray *list);

typedef struct {
    uint64_t after; /* the last object of the page before, or 0 */
    unsigned limit;
    bool singles; /* list even the objects that have only one replica */
} ObjectPage;

/* Goes through one page of all objects. Those with a live replica on a site that is being drained go in
 * `leaving`. Returns where the next page starts, or 0 if this one was empty. */
uint64_t object_list_add_page(Store *store, GArray *list, GArray *leaving, const ObjectPage *page);
