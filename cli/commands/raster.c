/* atlasctl raster create. */
#include "base/error.h"
#include "base/io.h"
#include "cli/commands/describe.h"
#include "cli/output.h"
#include "cli/transfer/copy.h"
#include "client/file/files.h"
#include "geo/raster/canvas.h"

#define NO_BANDS G_MININT

enum {
    /* Whoever opens the file hears of each of its extents. */
    MAX_CANVAS_EXTENTS = 48
};

static char *like_option, *type_option, *nodata_option;
static int bands_option = NO_BANDS;

static Scene *find_model(Invocation *invocation, GError **error)
{
    Described described;
    if (!describe_path(invocation, like_option, (Description){.as_rasters = true}, &described, error))
        return NULL;
    const Atlas__ViewFile *file = described.of_tree ? NULL : described.plan->files[0];
    if (file && !file->code)
        return describe_scene(described.plan, file, error);
    error_set(error, EINVAL, "%s is no raster: %s", like_option, file ? file->problem : "it is a directory");
    return NULL;
}

/* The sites that can take a share of it. */
static GArray *list_sites(Invocation *invocation, const char *path, GError **error)
{
    Atlas__ExplainRequest request = MESSAGE(explain_request, .path = bytes_of(path));
    const Atlas__Explanation *explanation = command_call(invocation, "Explain", &request, error);
    GArray *sites = explanation ? g_array_new(FALSE, FALSE, sizeof(uint32_t)) : NULL;
    for (size_t i = 0; explanation && i < explanation->n_estimates; i++)
        g_array_append_vals(sites, &explanation->estimates[i]->site->id,
                            !*explanation->estimates[i]->excluded);
    return sites;
}

/* Whole runs go round the sites. */
static bool deal(File *file, const Scene *scene, const Bricking *bricking, const GArray *sites,
                 GError **error)
{
    uint32_t count = sites->len > 1 ? MIN(bricking->run_count, MAX_CANVAS_EXTENTS) : 1;
    for (uint32_t i = 1; i < count; i++) {
        uint64_t position = bricking->runs[(uint64_t)i * bricking->run_count / count];
        if (!file_cut(file, scene->canvas_start + position * bricking->bands * bricking->plane_bytes,
                      g_array_index(sites, uint32_t, i % sites->len), error))
            return false;
    }
    return file_truncate(file, canvas_size(scene, bricking), error);
}

/* Holes do for zeros. */
static bool fill(File *file, const Scene *scene, const Bricking *bricking, GError **error)
{
    static const uint8_t zero[SAMPLE_MAX_BYTES];
    uint8_t blank[SAMPLE_MAX_BYTES];
    scene_blank(scene, 0, blank);
    if (memcmp(blank, zero, sizeof(zero)) == 0)
        return true;
    g_autofree uint8_t *samples = g_malloc(MIB);
    for (size_t at = 0; at < MIB; at += scene->type->bytes)
        memcpy(samples + at, blank, scene->type->bytes);
    for (uint64_t offset = scene->canvas_start, size = canvas_size(scene, bricking); offset < size;
         offset += MIB) {
        if (!file_write(file, samples, MIN(MIB, size - offset), &(uint64_t){offset}, false, error))
            return false;
        output_progress(offset, size);
    }
    return true;
}

/* It gets its name only when it is whole. */
static bool make_file(Invocation *invocation, const char *path, uint64_t dir, const Scene *scene,
                      GBytes *head, GError **error)
{
    Client *client = invocation->client;
    g_autoptr(Bricking) bricking = bricking_new(scene, error);
    g_autoptr(GArray) sites = bricking ? list_sites(invocation, path, error) : NULL;
    if (!sites)
        return false;
    Attr own = copy_fresh_attr(S_IFREG);
    NewInode inode = {dir,     "",      own.mode,
                      own.uid, own.gid, .site = sites->len ? g_array_index(sites, uint32_t, 0) : 0};
    Answer made;
    g_autoptr(File) file = file_create(client, &inode, 0, &made, error);
    return file && deal(file, scene, bricking, sites, error) &&
           file_write(file, g_bytes_get_data(head, NULL), g_bytes_get_size(head), &(uint64_t){0}, false,
                      error) &&
           fill(file, scene, bricking, error) && file_sync(file, error) &&
           names_link(client, made.attr.ino, dir, strrchr(path, '/') + 1, false, &made, error);
}

static bool find_place(Invocation *invocation, const char *path, Policy *policy, Attr *dir, GError **error)
{
    g_autofree char *parent = g_path_get_dirname(path);
    if (!names_resolve(invocation->client, parent, dir, error) ||
        !command_fetch_policy(invocation, parent, policy, error))
        return false;
    if (names_resolve(invocation->client, path, &(Attr){0}, NULL))
        return fail_code(error, EEXIST);
    return policy_has_rasters(policy) ||
           fail(error, EINVAL, "it would have no views: first run 'atlasctl policy set %s layout=raster'",
                parent);
}

static bool read_options(const Invocation *invocation, CanvasOptions *options, GError **error)
{
    if (!g_str_equal(invocation->args[0], "create") || !like_option)
        return fail_misuse(error, "use 'raster create --like SCENE PATH'");
    if (bands_option != NO_BANDS && (bands_option < 1 || bands_option > SCENE_MAX_BANDS))
        return fail_misuse(error, "--bands must be from 1 to %d", SCENE_MAX_BANDS);
    *options = (CanvasOptions){NULL, (uint32_t)MAX(bands_option, 0),
                               type_option ? sample_type_find(type_option) : NULL, nodata_option};
    return !type_option || options->type ||
           fail_misuse(error, "--type takes one of GDAL's, such as Byte, UInt16, Int16 or Float32");
}

static void ignore_progress(const void *progress G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
}

static bool run_raster(Invocation *invocation, GError **error)
{
    CanvasOptions options;
    Policy policy;
    Attr dir;
    const char *path = read_options(invocation, &options, error)
                           ? command_path(invocation, invocation->args[1], error)
                           : NULL;
    g_autoptr(Scene) like = path ? find_model(invocation, error) : NULL;
    if (!like)
        return false;
    if (!find_place(invocation, path, &policy, &dir, error))
        return fail_prefix(error, "%s", path);
    options.order = policy.values[POLICY_ACCESS];
    g_autoptr(GBytes) head = NULL;
    g_autoptr(Scene) scene = canvas_design(like, &options, &head, error);
    Atlas__PathRequest sync = MESSAGE(path_request, .path = bytes_of(path));
    if (!scene || !make_file(invocation, path, dir.ino, scene, head, error) ||
        !names_sync(invocation->client, 0, error) ||
        !command_stream(invocation, "Sync", &sync, ignore_progress, NULL, error))
        return fail_prefix(error, "%s", path);
    if (invocation->json)
        output_json(json_pack("{s:o, s:i, s:i, s:i, s:s}", "path", output_text(path), "width",
                              (int)scene->width, "height", (int)scene->height, "bands", (int)scene->bands,
                              "type", scene->type->name));
    return true;
}

const Command command_raster = {
    "raster",
    "create --like SCENE PATH",
    "Make an empty raster, whose windows several clients can write at once",
    "It has the size and the georeferencing of SCENE, and reads as one GeoTIFF. PATH must be under "
    "layout=raster.\n\n"
    "  atlasctl -f fed raster create --like /scenes/l7.tif /scenes/ndvi.tif --bands 1 --type Float32\n"
    "  cp part.tif mnt/scenes/ndvi.tif+window=0,0,512,512.tif",
    .arguments = {2, 2},
    .options =
        OPTIONS(OPTION("like", FILENAME, &like_option, "A raster in the federation", "SCENE"),
                OPTION("bands", INT, &bands_option, "How many, if not as many as it has", "N"),
                OPTION("type", STRING, &type_option, "Of a sample, if not the same", "TYPE"),
                OPTION("nodata", STRING, &nodata_option, "What unwritten pixels are, or none", "VALUE")),
    .run = run_raster,
};
