/* Adopted trees as rows of the catalog. An adoption is a directory of users' files on a site that has been
 * taken into the namespace where it lies. Each of its names is remembered as the site last listed it, so that
 * adopting it again can tell what has changed. The paths of names are relative to the adoption's. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/attr.h"

typedef struct {
    uint64_t id;
    uint32_t site;
    const char *path; /* below the site's root */
    bool owned;
    uint64_t dir; /* where it is in the namespace */
    uint64_t run; /* rises each time that it is adopted */
} Adoption;

/* Those on a site, or on all if that is 0. */
Adoption *adoptions_list(Store *store, uint32_t site, size_t *count, Arena *arena);
void adoption_save(Store *store, const Adoption *adoption);

/* A name as it was last seen. */
typedef struct {
    uint64_t ino;    /* in the namespace */
    uint64_t source; /* its inode number on the site */
    uint32_t mode, uid, gid;
    uint64_t size;
    int64_t mtime_ns;
    uint64_t object;
} AdoptedName;

bool adopted_load(Store *store, const Adoption *adoption, ProtobufCBinaryData path, AdoptedName *name);
void adopted_save(Store *store, const Adoption *adoption, ProtobufCBinaryData path, const AdoptedName *name);
/* Records the size, time and object of `attr` for each name of the site's file at `path`. */
void adopted_save_contents(Store *store, const Adoption *adoption, ProtobufCBinaryData path,
                           const Attr *attr);
/* Records that the present run has seen the name, and with `below` all that is below it. */
void adopted_mark_seen(Store *store, const Adoption *adoption, ProtobufCBinaryData path, bool below);
void adopted_delete(Store *store, const Adoption *adoption, ProtobufCBinaryData path);
void adopted_delete_all(Store *store, const Adoption *adoption);

/* Finds the latest name of the site's file `source`. Unless `ino` is 0, it must be that inode's. */
bool adopted_find_link(Store *store, const Adoption *adoption, uint64_t source, uint64_t ino,
                       ProtobufCBinaryData *path, Arena *arena);

/* These return paths, as ProtobufCBinaryData, with each directory after what is in it. */
GArray *adopted_list_unseen(Store *store, const Adoption *adoption, unsigned limit, Arena *arena);
GArray *adopted_list_below(Store *store, const Adoption *adoption, ProtobufCBinaryData path, Arena *arena);

/* Whether it has names other than its top. */
bool adopted_any(Store *store, const Adoption *adoption);
