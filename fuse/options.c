#include "fuse/options.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/mounts.h"
#include "base/process.h"
#include "base/text.h"

#include <sys/mount.h>
#include <unistd.h>

#define SYSTEM_STATE_DIRECTORY "/var/lib"
#define MAX_BATCH_SIZE 16384

enum {
    MAX_MILLISECONDS = 3600 * 1000,
    MAX_SECONDS = 365 * 86400,
    CACHE_NAME_LENGTH = 16
};

static const char summary[] =
    "Mounts an atlasfs federation. SOURCE is a directory made by 'atlasctl up', or a credentials file.\n\n"
    "  atlasfs fed /mnt/atlas\n"
    "  mount -t fuse.atlasfs /etc/atlasfs/laptop.conf /mnt/atlas -o access=agent\n\n"
    "Mount options, beside the usual ones:\n"
    "  relatime, strictatime  keep access times, which is off by default\n"
    "  cache=DIR         this client's journal, log and views\n"
    "  site.NAME=PATH    where this machine has a site mounted, if not at the site's own path\n"
    "  access=agent      reach every site through its agent\n"
    "  home=SITE         be the one writer of that site's home directories, connected or not\n"
    "  batch_size=N      send a batch once it has N changes (4096)\n"
    "  batch_ms=N        or once it is N milliseconds old (50)\n"
    "  timeout=N         wait N seconds for a manager that cannot be reached (60)\n"
    "  site_timeout=N    wait N seconds for a site that has stopped answering (20)\n"
    "  nopassthrough     do not let the kernel read and write objects directly\n"
    "  passthrough_floor=BYTES  nor on a site with less room than this, while another has some (64Gi)\n"
    "  metrics=[HOST:]PORT  serve /metrics and /health there\n"
    "  pidfile=FILE      write the process id there";

#define ACCESS_FLAGS (MS_NOATIME | MS_RELATIME | MS_STRICTATIME)

static const struct {
    const char *name;
    unsigned long set, clear;
} flags[] = {{"ro", MS_RDONLY, 0},
             {"rw", 0, MS_RDONLY},
             {"nosuid", MS_NOSUID, 0},
             {"suid", 0, MS_NOSUID},
             {"nodev", MS_NODEV, 0},
             {"dev", 0, MS_NODEV},
             {"noexec", MS_NOEXEC, 0},
             {"exec", 0, MS_NOEXEC},
             {"sync", MS_SYNCHRONOUS, 0},
             {"async", 0, MS_SYNCHRONOUS},
             {"dirsync", MS_DIRSYNC, 0},
             {"noatime", MS_NOATIME, ACCESS_FLAGS},
             {"atime", MS_RELATIME, ACCESS_FLAGS},
             {"relatime", MS_RELATIME, ACCESS_FLAGS},
             {"norelatime", 0, MS_RELATIME},
             {"strictatime", MS_STRICTATIME, ACCESS_FLAGS},
             {"nostrictatime", 0, MS_STRICTATIME},
             {"nodiratime", MS_NODIRATIME, 0},
             {"diratime", 0, MS_NODIRATIME}};

static const char *const for_kernel[] = {"ro",      "rw",          "suid",       "nosuid",       "dev",
                                         "nodev",   "exec",        "noexec",     "sync",         "async",
                                         "dirsync", "allow_other", "allow_root", "auto_unmount", "debug",
                                         "context", "fscontext",   "defcontext", "rootcontext",  NULL};

/* These are for mount(8), or say what is so in any case. */
static const char *const ignored[] = {"",         "defaults", "auto",     "noauto",     "user",
                                      "nouser",   "users",    "owner",    "group",      "_netdev",
                                      "nofail",   "comment",  "lazytime", "nolazytime", "default_permissions",
                                      "nonempty", "silent",   "loud",     NULL};

/* For a remount, mount(8) passes on what the kernel shows. */
static const char *const shown_by_kernel[] = {"user_id", "group_id", "seclabel", NULL};

static bool parse_number(const char *value, guint64 least, guint64 most, guint64 *number, GError **error)
{
    return (value && g_ascii_string_to_unsigned(value, 10, least, most, number, NULL)) ||
           fail(error, EINVAL,
                "the value must be a whole number from %" G_GUINT64_FORMAT " to %" G_GUINT64_FORMAT, least,
                most);
}

static bool parse_time(const char *value, guint64 least, guint64 most, int64_t unit_us, int64_t *time_us,
                       GError **error)
{
    guint64 number = 0;
    bool ok = parse_number(value, least, most, &number, error);
    *time_us = (int64_t)number * unit_us;
    return ok;
}

static bool parse_path(const char *value, char **path, GError **error)
{
    if (!value || !*value)
        return fail(error, EINVAL, "it needs a path");
    g_free(*path);
    *path = mounts_resolve(value, true);
    return true;
}

static bool parse_own(MountOptions *options, const char *key, const char *value, GError **error)
{
    ClientOptions *client = &options->client;
    guint64 number = 0;
    if (g_str_equal(key, "cache"))
        return parse_path(value, (char **)&client->cache_directory, error);
    if (g_str_equal(key, "pidfile"))
        return parse_path(value, &options->pid_file, error);
    if (g_str_equal(key, "home")) {
        client->home = g_intern_string(value ? value : "");
        return text_check_name(client->home, error);
    }
    if (g_str_equal(key, "metrics")) {
        g_autofree char *host = NULL;
        g_free(options->metrics);
        options->metrics = g_strdup(value ? value : "");
        return exporter_parse_address(options->metrics, &host, &(uint16_t){0}, error);
    }
    if (g_str_equal(key, "passthrough_floor")) {
        double bytes = 0;
        bool ok = text_parse_quantity(value ? value : "", &bytes, error);
        client->passthrough_floor_bytes = (uint64_t)bytes;
        return ok;
    }
    if (g_str_equal(key, "batch_ms"))
        return parse_time(value, 0, MAX_MILLISECONDS, MILLISECOND_US, &client->batch_us, error);
    if (g_str_equal(key, "timeout"))
        return parse_time(value, 1, MAX_SECONDS, SECOND_US, &client->manager_timeout_us, error);
    if (g_str_equal(key, "site_timeout"))
        return parse_time(value, 1, MAX_SECONDS, SECOND_US, &client->site_timeout_us, error);
    if (g_str_equal(key, "batch_size")) {
        bool ok = parse_number(value, 1, G_MAXUINT32, &number, error);
        client->batch_size = (unsigned)MIN(number, MAX_BATCH_SIZE);
        options->batch_capped = number > MAX_BATCH_SIZE;
        return ok;
    }
    if (g_str_equal(key, "access")) {
        client->agent_only = g_strcmp0(value, "agent") == 0;
        return client->agent_only || g_strcmp0(value, "auto") == 0 ||
               fail(error, EINVAL, "the value must be auto or agent");
    }
    if (g_str_has_prefix(key, "site.")) {
        char *path = NULL;
        if (!parse_path(value, &path, error))
            return false;
        g_hash_table_insert(client->site_paths, g_strdup(key + strlen("site.")), path);
        return true;
    }
    if (g_str_equal(key, "nopassthrough") && !value) {
        options->passthrough = false;
        return true;
    }
    return fail(error, EINVAL, "unknown option (see 'atlasfs --help')");
}

static bool parse_flag(MountOptions *options, const char *item)
{
    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        if (g_str_equal(item, flags[i].name)) {
            options->flags = (options->flags & ~flags[i].clear) | flags[i].set;
            return true;
        }
    }
    return false;
}

static bool is_ignored(const MountOptions *options, const char *key)
{
    return g_strv_contains(ignored, key) || g_ascii_strncasecmp(key, "x-", 2) == 0 ||
           g_str_equal(key, "remount") || (options->remount && g_strv_contains(shown_by_kernel, key));
}

bool options_parse_list(MountOptions *options, const char *list, GError **error)
{
    g_auto(GStrv) items = g_strsplit(list, ",", -1);
    options->remount |= g_strv_contains((const char *const *)items, "remount");
    for (char **item = items; *item; item++) {
        const char *equals = strchr(*item, '=');
        g_autofree char *key = g_strndup(*item, (size_t)(strchrnul(*item, '=') - *item));
        bool says_who = g_str_has_prefix(key, "allow_");
        bool is_flag = parse_flag(options, *item);
        bool is_own = !is_flag && !g_strv_contains(for_kernel, key) && !is_ignored(options, key);
        options->says_who |= says_who;
        if (g_strv_contains(for_kernel, key))
            g_string_append_printf(options->for_kernel, ",%s", *item);
        if (is_own || says_who)
            g_string_append_printf(options->fixed, ",%s", *item);
        if (is_own && !parse_own(options, key, equals ? equals + 1 : NULL, error))
            return fail_prefix(error, "mount option '%s'", *item);
    }
    return true;
}

/* The journal may be the only copy of something, so it is kept with state, not with caches. */
static char *default_cache(const MountOptions *options)
{
    g_autofree char *key = g_strconcat(options->source, "\n", options->mount_point, NULL);
    g_autofree char *name = g_compute_checksum_for_string(G_CHECKSUM_SHA256, key, -1);
    name[CACHE_NAME_LENGTH] = '\0';
    return g_build_filename(geteuid() == 0 ? SYSTEM_STATE_DIRECTORY : g_get_user_state_dir(), "atlasfs", name,
                            NULL);
}

static void append_escaped(GString *options, const char *text)
{
    for (; *text; text++)
        g_string_append_printf(options, "%s%c", strchr(",\\", *text) ? "\\" : "", *text);
}

void options_parse(MountOptions *options, int argc, char **argv)
{
    g_auto(GStrv) lists = NULL;
    gboolean foreground = FALSE;
    const GOptionEntry entries[] = {{"options", 'o', 0, G_OPTION_ARG_FILENAME_ARRAY, (void *)&lists,
                                     "Mount options, with commas between", "OPTIONS"},
                                    {"foreground", 'f', 0, G_OPTION_ARG_NONE, &foreground,
                                     "Stay in the foreground, and log to standard error", NULL},
                                    G_OPTION_ENTRY_NULL};
    process_parse_options("SOURCE MOUNTPOINT", summary, entries, &argc, &argv);
    if (argc != 3)
        process_die(EXIT_MISUSE, "usage: atlasfs SOURCE MOUNTPOINT [-f] [-o OPTIONS] (see --help)");
    *options = (MountOptions){.source = mounts_resolve(argv[1], true),
                              .mount_point = mounts_resolve(argv[2], true),
                              .foreground = foreground,
                              .passthrough = true,
                              .flags = MS_NOSUID | MS_NODEV,
                              .fixed = g_string_new(NULL),
                              .client = client_default_options(),
                              .for_kernel = g_string_new("default_permissions,subtype=atlasfs,fsname=")};
    options->client.site_paths = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    append_escaped(options->for_kernel, options->source);
    g_autoptr(GError) error = NULL;
    for (char **list = lists; list && *list; list++)
        if (!options_parse_list(options, *list, &error))
            process_die(EXIT_MISUSE, "%s", error->message);
    /* A remount that says nothing of these leaves them as they are. */
    if (options->remount)
        return;
    if (options->client.home && options->client.agent_only)
        process_die(EXIT_MISUSE, "home= needs the site's directory, and so cannot be used with access=agent");
    options->client.mount_point = options->mount_point;
    if (geteuid() == 0 && !options->says_who)
        g_string_append(options->for_kernel, ",allow_other");
    /* The kernel shows allow_root as allow_other too. */
    if (geteuid() == 0 || options->says_who)
        g_string_append(options->fixed, ",allow_other");
    if (!(options->flags & ACCESS_FLAGS))
        options->flags |= MS_NOATIME;
    if (options->flags & MS_NOATIME)
        g_string_append(options->for_kernel, ",noatime");
    options->default_cache = !options->client.cache_directory;
    if (options->default_cache)
        options->client.cache_directory = default_cache(options);
}

void options_warn(const MountOptions *options)
{
    const ClientOptions *client = &options->client;
    bool floor = client->passthrough_floor_bytes != client_default_options().passthrough_floor_bytes;
    process_warn_of_option(client->agent_only && g_hash_table_size(client->site_paths), "site.NAME",
                           "with access=agent");
    process_warn_of_option(floor && (client->agent_only || !options->passthrough || geteuid() != 0),
                           "passthrough_floor", "on a mount that has no passthrough");
    process_warn_of_option(options->batch_capped, "batch_size", "beyond " G_STRINGIFY(MAX_BATCH_SIZE));
    process_warn_of_option(options->flags & MS_SYNCHRONOUS, "sync",
                           "on names, or on writes in passthrough: call fsync, or open with O_SYNC");
    process_warn_of_option(options->flags & MS_DIRSYNC, "dirsync",
                           "on this filesystem: call fsync on the directory");
}
