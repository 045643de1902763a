/* Opening a file with GDAL, through a filesystem of its own that has only that file and its sidecars. */
#include "site/raster/reader.h"

#include "base/error.h"
#include "geo/raster/ground.h"

#include <cpl_conv.h>
#include <cpl_string.h>
#include <cpl_vsi.h>
#include <gdal.h>
#include <ogr_srs_api.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define PREFIX "/vsiatlas/"
#define DIRECTORY "scene"
#define CACHE_BYTES (96 * MIB)
#define MAX_LISTED_VARIABLES 8

typedef struct {
    const uint8_t *data; /* NULL for the raster itself */
    uint64_t size, position;
    bool ended;
} Open;

static struct {
    const Atlas__RasterOrders *orders;
    int fd;
    int failure; /* the disk's, as an errno value */
} shown;

static bool find(const char *path, Open *file)
{
    const char *name = g_str_has_prefix(path, DIRECTORY "/") ? path + sizeof(DIRECTORY) : "";
    *file = (Open){.size = shown.orders->size};
    for (size_t i = 0; i < shown.orders->n_sidecars; i++) {
        const Atlas__Parcel *sidecar = shown.orders->sidecars[i];
        if (g_str_equal(name, bytes_text(sidecar->path)))
            *file = (Open){sidecar->data.data, .size = sidecar->data.len};
    }
    return file->data || g_str_equal(name, bytes_text(shown.orders->name));
}

static int stat_file(void *unused G_GNUC_UNUSED, const char *path, VSIStatBufL *info, int flags G_GNUC_UNUSED)
{
    Open file;
    bool found = find(path, &file);
    *info = (VSIStatBufL){.st_mode = found ? S_IFREG : S_IFDIR, .st_size = (off_t)file.size};
    return found || g_str_equal(path, DIRECTORY) ? 0 : -1;
}

static char **list_files(void *unused G_GNUC_UNUSED, const char *path G_GNUC_UNUSED, int most G_GNUC_UNUSED)
{
    char **names = CSLAddString(NULL, bytes_text(shown.orders->name));
    for (size_t i = 0; i < shown.orders->n_sidecars; i++)
        names = CSLAddString(names, bytes_text(shown.orders->sidecars[i]->path));
    return names;
}

static void *open_file(void *unused G_GNUC_UNUSED, const char *path, const char *mode)
{
    Open file;
    return !strpbrk(mode, "wa+") && find(path, &file) ? g_memdup2(&file, sizeof(file)) : NULL;
}

static vsi_l_offset tell(void *file)
{
    return ((Open *)file)->position;
}

static int seek(void *handle, vsi_l_offset offset, int whence)
{
    Open *file = handle;
    file->position = offset + (whence == SEEK_CUR ? file->position : whence == SEEK_END ? file->size : 0);
    file->ended = false;
    return 0;
}

static size_t read_file(void *handle, void *buffer, size_t size, size_t count)
{
    Open *file = handle;
    size_t bytes = MIN(size * count, file->size - MIN(file->position, file->size));
    g_autoptr(GError) error = NULL;
    if (bytes && file->data)
        memcpy(buffer, file->data + file->position, bytes);
    else if (bytes && io_read_at(shown.fd, buffer, bytes, file->position, &error) != (ssize_t)bytes)
        shown.failure = error ? error_code(error) : ESTALE;
    bytes = shown.failure ? 0 : bytes;
    file->position += bytes;
    file->ended |= bytes < size * count;
    return size ? bytes / size : 0;
}

static int has_ended(void *file)
{
    return ((Open *)file)->ended;
}

static int close_file(void *file)
{
    g_free(file);
    return 0;
}

void dataset_prepare(void)
{
    static const char *const options[][2] = {{"GDAL_NUM_THREADS", "1"},
                                             {"GDAL_ERROR_ON_LIBJPEG_WARNING", "YES"},
                                             {"RAW_CHECK_FILE_SIZE", "YES"},
                                             {"GDAL_DRIVER_PATH", "disable"}};
    g_setenv("NCRCENV_IGNORE", "1", TRUE);
    for (size_t i = 0; i < G_N_ELEMENTS(options); i++)
        CPLSetConfigOption(options[i][0], options[i][1]);
    CPLSetErrorHandler(CPLQuietErrorHandler);
    GDALSetCacheMax64(CACHE_BYTES);
    GDALAllRegister();
    OGRSpatialReferenceH any = OSRNewSpatialReference(NULL);
    OSRImportFromEPSG(any, 4326);
    OSRRelease(any);
    ground_prepare();
    static VSIFilesystemPluginCallbacksStruct calls = {.stat = stat_file,
                                                       .read_dir = list_files,
                                                       .open = open_file,
                                                       .tell = tell,
                                                       .seek = seek,
                                                       .read = read_file,
                                                       .eof = has_ended,
                                                       .close = close_file};
    VSIInstallPluginHandler(PREFIX, &calls);
}

static bool fail_reading(const char *what, GError **error)
{
    if (shown.failure)
        return fail(error, EIO, "read the file: %s", g_strerror(shown.failure));
    g_autoptr(GString) said = g_string_new(CPLGetLastErrorMsg());
    g_string_replace(said, PREFIX DIRECTORY "/", "", 0);
    return fail(
        error, EINVAL,
        "%s: it is truncated or damaged; copy it again, or leave it out with the policy key ignore%s%.300s",
        what, said->len ? ". GDAL says: " : "", said->str);
}

/* The netCDF library reads from memory or from a path, and has no other way. */
static char *choose_path(GError **error)
{
    char start[4] = "";
    io_read_at(shown.fd, start, sizeof(start), 0, NULL);
    const char *name = bytes_text(shown.orders->name);
    if (memcmp(start, "CDF", 3) != 0 && memcmp(start, "\x89HDF", 4) != 0)
        return g_strconcat(PREFIX DIRECTORY "/", name, NULL);
    void *image = mmap(NULL, shown.orders->size, PROT_READ, MAP_SHARED, shown.fd, 0);
    if (image == MAP_FAILED) {
        error_set(error, EIO, "map the file: %s", g_strerror(errno));
        return NULL;
    }
    char *path = g_strconcat("/vsimem/", name, NULL);
    VSIFCloseL(VSIFileFromMemBuffer(path, image, shown.orders->size, FALSE));
    return path;
}

static GDALDatasetH open_path(const char *path)
{
    return GDALOpenEx(path, GDAL_OF_RASTER | GDAL_OF_READONLY | GDAL_OF_VERBOSE_ERROR, NULL, NULL, NULL);
}

/* A file of several variables has no bands of its own. */
static GDALDatasetH open_variable(GDALDatasetH file, GError **error)
{
    const char *wanted = shown.orders->hints->variables;
    g_autoptr(GString) names = g_string_new(NULL);
    for (int number = 1;; number++) {
        const char *path =
            CSLFetchNameValue(GDALGetMetadata(file, "SUBDATASETS"), CPLSPrintf("SUBDATASET_%d_NAME", number));
        const char *name = path ? strrchr(path, ':') : NULL;
        if (!name)
            break;
        name += strspn(name, ":/");
        if (*wanted && g_str_equal(name, wanted + strspn(wanted, "/"))) {
            GDALDatasetH variable = open_path(path);
            return variable || fail_reading("its variable cannot be opened", error) ? variable : NULL;
        }
        if (number <= MAX_LISTED_VARIABLES)
            g_string_append_printf(names, "%s%s", names->len ? ", " : "", name);
    }
    if (names->len)
        error_set(error, EINVAL, "it has several rasters: set the policy key variables to one, such as %s",
                  names->str);
    else
        error_set(error, ENODATA, "it has no bands");
    return NULL;
}

/* GDAL would read the missing end as zeros. */
static bool is_short_envi(GDALDatasetH dataset)
{
    const char *offset = GDALGetMetadataItem(dataset, "header_offset", "ENVI");
    if (!g_str_equal(GDALGetDriverShortName(GDALGetDatasetDriver(dataset)), "ENVI") ||
        !GDALGetRasterCount(dataset) ||
        g_strcmp0(GDALGetMetadataItem(dataset, "file_compression", "ENVI"), "1") == 0)
        return false;
    double samples =
        (double)GDALGetRasterXSize(dataset) * GDALGetRasterYSize(dataset) * GDALGetRasterCount(dataset);
    return samples * GDALGetDataTypeSizeBytes(GDALGetRasterDataType(GDALGetRasterBand(dataset, 1))) +
               g_ascii_strtod(offset ? offset : "0", NULL) >
           (double)shown.orders->size;
}

static bool is_named_as_raster(const char *name)
{
    static const char *const endings[] = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", NULL};
    g_autofree char *ending = g_ascii_strdown(strrchr(name, '.') ? strrchr(name, '.') : "", -1);
    return g_strv_contains(endings, ending);
}

void *dataset_open(const Atlas__RasterOrders *orders, int fd, GError **error)
{
    static const char *const pointers[] = {"VRT", "WMS", "WMTS", "WCS", "STACIT", "STACTA", "KMLSUPEROVERLAY",
                                           NULL};
    shown.orders = orders;
    shown.fd = fd;
    g_autofree char *path = choose_path(error);
    if (!path)
        return NULL;
    GDALDriverH driver = GDALIdentifyDriverEx(path, GDAL_OF_RASTER, NULL, NULL);
    const char *format = driver ? GDALGetDriverShortName(driver) : "";
    if (g_strv_contains(pointers, format)) {
        error_set(error, ENODATA, "a %s file only names other files or hosts", format);
        return NULL;
    }
    GDALDatasetH dataset = open_path(path);
    if (dataset && is_short_envi(dataset)) {
        fail_reading("it is shorter than its header says", error);
        return NULL;
    }
    if (dataset)
        return GDALGetRasterCount(dataset) ? dataset : open_variable(dataset, error);
    /* Drivers of text and of databases take many a file for theirs until they have opened it. */
    if (shown.failure || g_str_equal(format, "GTiff") || g_str_equal(format, "ENVI") ||
        !g_str_has_prefix(path, PREFIX) || is_named_as_raster(path))
        fail_reading("it cannot be opened", error);
    else
        error_set(error, ENODATA, "GDAL knows no such raster");
    return NULL;
}

bool dataset_read(void *dataset, const Scene *scene, Slab slab, void *samples, GError **error)
{
    g_autofree int *bands = g_new(int, slab.bands);
    for (uint32_t i = 0; i < slab.bands; i++)
        bands[i] = (int)(slab.band + i + 1);
    /* Before 3.7, GDAL has signed bytes only as a note on unsigned ones. */
    GDALDataType type = GDALGetDataTypeByName(scene->type->name);
    int width = (int)slab.width, height = (int)slab.height;
    CPLErrorReset();
    if (GDALDatasetRasterIOEx(dataset, GF_Read, (int)slab.x, (int)slab.y, width, height, samples, width,
                              height, type == GDT_Unknown ? GDT_Byte : type, (int)slab.bands, bands, 0, 0, 0,
                              NULL) == CE_None &&
        CPLGetLastErrorType() < CE_Failure && !shown.failure)
        return true;
    g_autofree char *what =
        g_strdup_printf("its lines %u to %u cannot be read", slab.y, slab.y + slab.height - 1);
    return fail_reading(what, error);
}

uint32_t dataset_block_height(void *dataset)
{
    int width = 1, height = 1;
    GDALGetBlockSize(GDALGetRasterBand(dataset, 1), &width, &height);
    return (uint32_t)MAX(height, 1);
}
