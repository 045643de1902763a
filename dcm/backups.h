/* The backups of the catalog that a site keeps: the four newest, and the last of each of seven days. */
#pragma once

#include "base/root.h"
#include "proto/types.pb-c.h"

/* Answers Site.StoreBackup. A backup gets its name only when it is whole and on the disk. */
bool backups_store(const Root *root, const Atlas__BackupPiece *piece, GError **error);
