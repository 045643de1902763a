/* A file that is to be organised or scanned, as one descriptor. */
#pragma once

#include "dcm/parts.h"

/* One that is in several parts is first gathered into a scratch file. Returns -1 on failure. */
int source_open(SiteAccess *site_access, const Atlas__TableSource *source, GError **error);

/* Appends its first `size` bytes, or all if it has fewer. */
bool source_load(SiteAccess *site_access, const Atlas__TableSource *source, size_t size, GString *bytes,
                 GError **error);
