/* Finding what is not where the layout of its directory would have it. Nothing is queued that could be lost:
 * it all follows from the names, the policies and where the bytes lie. */
#pragma once

#include "mdm/catalog/pack_folders.h"
#include "mdm/core/manager.h"

typedef struct {
    Manager *manager;
    int64_t quiet_ns;   /* a file that was written more lately is left for later */
    GArray *to_pack;    /* of Packable, as mdm/packs/build.h takes them */
    GArray *to_extract; /* inode numbers */
    GArray *to_trim;    /* pairs of a file's number and how many versions it may have */
    GArray *later;      /* directories with files that cannot be dealt with now */
} Survey;

Survey survey_new(Manager *manager, int64_t quiet_ns);
void survey_clear(Survey *survey);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Survey, survey_clear)

/* Looks at an array of directories from `*next` on, which it advances, until it has found enough for one
 * round. */
void survey_directories(Survey *survey, Store *store, const GArray *dirs, unsigned *next);

/* Adds every file of a pack to `to_pack`, to lie where it does now. */
void survey_pack(Survey *survey, Store *store, uint64_t pack);

/* The same for packs that lie on the same sites. 0 if it has no live replica. */
uint64_t survey_site_set(Store *store, uint64_t pack);
