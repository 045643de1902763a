/* atlasctl where, migrate and sync. */
#include "base/text.h"
#include "cli/command.h"
#include "cli/output.h"
#include "cli/watch.h"
#include "geo/geohash.h"

static char *to_option, *from_option, *geohash_option, *older_option;
static gboolean dry_run;

static void take_locations(const void *reply, void *context)
{
    const Atlas__Locations *locations = reply;
    for (size_t i = 0; i < locations->n_locations; i++)
        g_ptr_array_add(context, locations->locations[i]);
}

static json_t *location_json(const Atlas__Location *location)
{
    g_autofree char *checksum =
        location->checksum.len ? text_hex(location->checksum.data, location->checksum.len) : NULL;
    return json_pack("{s:s, s:o, s:I, s:s, s:s?, s:o, s:I, s:s?, s:b, s:o*}", "site", location->site, "path",
                     output_text(bytes_text(location->path)), "bytes", (json_int_t)location->size, "kind",
                     location->kind, "geohash",
                     g_str_equal(location->kind, "file") ? NULL : location->geohash, "file",
                     output_text(bytes_text(location->file)), "offset", (json_int_t)location->start,
                     "checksum", checksum, "damaged", location->damaged, "pack_offset",
                     location->object_start ? json_integer((json_int_t)location->object_start) : NULL);
}

static json_t *where_json(GPtrArray *locations)
{
    json_t *objects = json_array();
    g_autoptr(GHashTable) names = g_hash_table_new(g_str_hash, g_str_equal);
    for (unsigned i = 0; i < locations->len; i++) {
        const Atlas__Location *location = locations->pdata[i];
        g_hash_table_add(names, location->site);
        json_array_append_new(objects, location_json(location));
    }
    json_t *sites = json_array();
    g_autoptr(GList) sorted = g_list_sort(g_hash_table_get_keys(names), (GCompareFunc)strcmp);
    for (GList *name = sorted; name; name = name->next)
        json_array_append_new(sites, json_string(name->data));
    return json_pack("{s:o, s:o}", "sites", sites, "objects", objects);
}

static bool run_where(Invocation *invocation, GError **error)
{
    Atlas__PathRequest request = ATLAS__PATH_REQUEST__INIT;
    g_autoptr(GPtrArray) locations = g_ptr_array_new();
    if (!command_path_argument(invocation, 0, &request.path, error) ||
        !command_stream(invocation, "Where", &request, take_locations, locations, error))
        return false;
    output_json(where_json(locations));
    return true;
}

static bool parse_migration(Invocation *invocation, Atlas__MigrateRequest *request, GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (!to_option)
        return fail_misuse(error, "say where to with --to SITE");
    if (!text_check_name(to_option, &cause) || (from_option && !text_check_name(from_option, &cause)) ||
        (geohash_option && !geohash_check(geohash_option, &cause)))
        return fail_misuse(error, "%s", cause->message);
    if (from_option && g_str_equal(from_option, to_option))
        return fail_misuse(error, "--from and --to name the same site");
    if (older_option && !text_parse_duration(older_option, &request->older_than_s, &cause))
        return fail_misuse(error, "--older-than: %s", cause->message);
    if (!watch_wait_ms(&request->wait_ms, error) || !watch_rate(&request->rate, error) ||
        !command_path_argument(invocation, 0, &request->path, error))
        return false;
    for (unsigned i = 1; i < invocation->count; i++) {
        ProtobufCBinaryData path;
        if (!command_path_argument(invocation, i, &path, error))
            return false;
        MESSAGE_APPEND(invocation->arena, request, more_paths, path);
    }
    request->to = to_option;
    request->from = from_option;
    request->geohash = geohash_option;
    request->dry_run = dry_run;
    return true;
}

static bool run_migrate(Invocation *invocation, GError **error)
{
    Atlas__MigrateRequest request = ATLAS__MIGRATE_REQUEST__INIT;
    if (!parse_migration(invocation, &request, error))
        return false;
    bool plain = !request.n_more_paths && !from_option && !older_option && !dry_run;
    const Atlas__Progress *moved = watch_call(invocation, plain ? "Migrate" : "MigrateSome", &request, error);
    if (moved && !invocation->json)
        output_line("%s %" G_GUINT64_FORMAT " object%s, %s, to %s", dry_run ? "would move" : "moved",
                    moved->done, moved->done == 1 ? "" : "s", output_bytes((double)moved->done_bytes),
                    to_option);
    return moved;
}

static bool run_sync(Invocation *invocation, GError **error)
{
    Atlas__PathRequest request = ATLAS__PATH_REQUEST__INIT;
    return command_path_argument(invocation, 0, &request.path, error) &&
           watch_call(invocation, "Sync", &request, error);
}

const Command command_where = {
    "where",
    "PATH",
    "List, as JSON, every replica of what is at or below PATH",
    "Each object's path is below its site's root.\n\n  atlasctl -f fed where /quakes",
    .arguments = {1, 1},
    .run = run_where,
};

const Command command_migrate = {
    "migrate",
    "PATH... --to SITE [--from SITE] [--older-than TIME] [--geohash PREFIX] [--dry-run]",
    "Move data from site to site, while it is in use",
    "Each object is copied, synced and verified before the catalog switches to it.\n\n"
    "  atlasctl -f fed migrate /archive --to b\n"
    "  atlasctl -f fed migrate /quakes --geohash 9 --to c\n"
    "  atlasctl -f fed migrate /logs /photos --from a --to b --older-than 30d --dry-run",
    .arguments = {1, ANY_NUMBER},
    .options = OPTIONS(OPTION("to", FILENAME, &to_option, "The site to move to", "SITE"),
                       OPTION("from", FILENAME, &from_option, "Move only the replicas on this site", "SITE"),
                       OPTION("older-than", FILENAME, &older_option,
                              "Move only files last modified that long ago, such as 30d", "TIME"),
                       FLAG("dry-run", &dry_run, "Say what would move, and move nothing"),
                       OPTION("geohash", FILENAME, &geohash_option,
                              "Move only the chunks and the tiles that overlap this cell", "PREFIX"),
                       WATCH_WAIT_OPTION, WATCH_RATE_OPTION),
    .run = run_migrate,
};

const Command command_sync = {
    "sync",
    "[PATH]",
    "Wait until closed files are committed, on disk, checksummed, organised, packed and replicated",
    "It fails, naming the file and the cause, for each that cannot be.\n\n  atlasctl -f fed sync /quakes",
    .arguments = {0, 1},
    .run = run_sync,
};
