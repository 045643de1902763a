#include "mdm/catalog/settings.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/text.h"

#define MAX_ORDER_BYTES 1024

static bool parse_order(const char *text, double *value, GError **error)
{
    *value = 0;
    return (strlen(text) <= MAX_ORDER_BYTES && g_utf8_validate(text, -1, NULL)) ||
           fail(error, EINVAL, "it takes names with commas, in at most %d bytes of UTF-8", MAX_ORDER_BYTES);
}

static const struct {
    const char *key, *fallback;
    bool (*parse)(const char *text, double *value, GError **error);
} rules[SETTING_COUNT] = {
    [SETTING_REPAIR_AFTER] = {"repair_after", "30s", text_parse_duration},
    [SETTING_REPAIR_RATE] = {"repair_rate", "100M", text_parse_quantity},
    [SETTING_CHECK_EVERY] = {"check_every", "10s", text_parse_duration},
    [SETTING_SCRUB_EVERY] = {"scrub_every", "30d", text_parse_duration},
    [SETTING_SCRUB_RATE] = {"scrub_rate", "20M", text_parse_quantity},
    [SETTING_COLLECT_AFTER] = {"collect_after", "1h", text_parse_duration},
    [SETTING_BACKUP_EVERY] = {"backup_every", "1m", text_parse_duration},
    [SETTING_JOB_OUTPUT] = {"job_output", "1G", text_parse_quantity},
    [SETTING_GRAPH_MEMORY] = {"graph_memory", "8M", text_parse_quantity},
    [SETTING_FEATURE_ORDER] = {"feature_order", "cell,time", parse_order},
};

struct Settings {
    Catalog *catalog;
    GMutex changing, lock;
    char *texts[SETTING_COUNT];
    double values[SETTING_COUNT];
};

static bool load(Store *store, void *context, GError **error)
{
    Settings *settings = context;
    LOCK(settings);
    for (SettingKey key = 0; key < SETTING_COUNT; key++) {
        g_autoptr(Rows) rows =
            store_select(store, "SELECT value FROM setting WHERE key = ?1", TEXT(rules[key].key));
        g_free(settings->texts[key]);
        settings->texts[key] = g_strdup(rows_next(rows) ? rows_text(rows, 0) : rules[key].fallback);
        if (!rules[key].parse(settings->texts[key], &settings->values[key], error))
            return fail_prefix(error, "%s", rules[key].key);
    }
    return true;
}

Settings *settings_load(Catalog *catalog, GError **error)
{
    Settings *settings = g_new0(Settings, 1);
    settings->catalog = catalog;
    return catalog_read(catalog, load, settings, error) ? settings : NULL;
}

double settings_amount(Settings *settings, SettingKey key)
{
    LOCK(settings);
    return settings->values[key];
}

char *settings_text(Settings *settings, SettingKey key, Arena *arena)
{
    LOCK(settings);
    return arena_text(arena, settings->texts[key]);
}

int64_t settings_us(Settings *settings, SettingKey key)
{
    return (int64_t)(settings_amount(settings, key) * SECOND_US);
}

static bool check(const Atlas__Setting *setting, GError **error)
{
    g_autoptr(GString) keys = g_string_new(NULL);
    for (SettingKey key = 0; key < SETTING_COUNT; key++) {
        if (g_str_equal(setting->key, rules[key].key))
            return !*setting->value || rules[key].parse(setting->value, &(double){0}, error) ||
                   fail_prefix(error, "%s", setting->key);
        g_string_append_printf(keys, "%s%s", key ? ", " : "", rules[key].key);
    }
    return fail(error, EINVAL, "unknown setting '%s': the settings are %s", setting->key, keys->str);
}

static bool save(Store *store, void *context, GError **error)
{
    const Atlas__Settings *request = context;
    for (size_t i = 0; i < request->n_settings; i++) {
        const Atlas__Setting *setting = request->settings[i];
        if (!check(setting, error))
            return false;
        store_run(store, "DELETE FROM setting WHERE key = ?1", TEXT(setting->key));
        if (*setting->value)
            store_run(store, "INSERT INTO setting VALUES(?1, ?2)", TEXT(setting->key), TEXT(setting->value));
    }
    return true;
}

bool settings_change(Settings *settings, const Atlas__Settings *request, Atlas__Settings *reply, Arena *arena,
                     GError **error)
{
    g_autoptr(GMutexLocker) changing = g_mutex_locker_new(&settings->changing);
    if (!catalog_write(settings->catalog, save, (void *)request, DURABLY, error) ||
        !catalog_read(settings->catalog, load, settings, error))
        return false;
    for (SettingKey key = 0; key < SETTING_COUNT; key++) {
        Atlas__Setting *setting = MESSAGE_NEW(arena, setting);
        setting->key = (char *)rules[key].key;
        setting->value = arena_text(arena, settings->texts[key]);
        MESSAGE_APPEND(arena, reply, settings, setting);
    }
    return true;
}
