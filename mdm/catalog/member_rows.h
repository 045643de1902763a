/* The names that have been given credentials, as rows of the catalog. Every site is one. */
#pragma once

#include "mdm/store/store.h"

/* Fails with EEXIST if the name has another role. */
bool member_rows_add(Store *store, const char *name, const char *role, GError **error);

/* Records that its certificates before `epoch` are revoked. Fails with ENOENT. */
bool member_rows_revoke(Store *store, const char *name, uint32_t epoch, GError **error);

/* Tells base/revocations.h of them all. */
void member_rows_load_revocations(Store *store);
