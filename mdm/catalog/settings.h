/* What an admin can set for the whole federation. Thread-safe. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/manager.pb-c.h"

typedef struct Settings Settings;

typedef enum {
    SETTING_REPAIR_AFTER,
    SETTING_REPAIR_RATE,
    SETTING_CHECK_EVERY,
    SETTING_SCRUB_EVERY,
    SETTING_SCRUB_RATE,
    SETTING_COLLECT_AFTER,
    SETTING_BACKUP_EVERY,
    SETTING_JOB_OUTPUT,
    SETTING_GRAPH_MEMORY,
    SETTING_FEATURE_ORDER,
    SETTING_COUNT
} SettingKey;

Settings *settings_load(Catalog *catalog, GError **error);

/* Bytes, or bytes a second. */
double settings_amount(Settings *settings, SettingKey key);
int64_t settings_us(Settings *settings, SettingKey key);

char *settings_text(Settings *settings, SettingKey key, Arena *arena);

/* Answers Manager.Configure. */
bool settings_change(Settings *settings, const Atlas__Settings *request, Atlas__Settings *reply, Arena *arena,
                     GError **error);
