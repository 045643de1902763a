/* How a federation's settings name its catalog. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Stands for catalog.db in the federation's directory. */
#define CATALOG_IN_SQLITE "sqlite"

bool catalog_url_is_postgres(const char *text);

/* Fails with EINVAL unless it is CATALOG_IN_SQLITE, or a URL with no password: the settings go to the sites
 * with each backup. */
bool catalog_url_check(const char *text, GError **error);
