/* Asking JRAP where a new object goes, with the catalog's policies and the sites' present figures. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/sites/link_table.h"
#include "proto/rpc.h"

typedef struct {
    uint64_t dir; /* whose policy counts; if 0, that of the file `ino` */
    uint64_t ino;
    uint64_t size; /* 0 if not known */
    const uint32_t *avoid;
    size_t avoid_count;
    Position from; /* where the bytes are */
} SiteChoice;

/* Returns the site, or 0: with ENOSPC if the sites that could be used are full, EROFS if they are
 * read-only, and otherwise EIO. Does not wait. */
uint32_t site_choice_best(Manager *manager, Store *store, const SiteChoice *choice, Arena *arena,
                          GError **error);

/* All the sites that it could choose, in order of name. */
uint32_t *site_choice_list(Manager *manager, Store *store, const SiteChoice *choice, size_t *count,
                           Arena *arena);

bool handle_explain(RpcCall *call, GError **error);
