#include "geo/raster/tiff_samples.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>
#include <tiffio.h>
#include <unistd.h>

#define MAX_BLOCK_BYTES (128 * MIB)

G_DEFINE_AUTOPTR_CLEANUP_FUNC(TIFF, TIFFClose)

/* A strip or a tile. */
typedef struct {
    uint32_t width, height;
    uint32_t bands; /* in each */
} Block;

G_GNUC_PRINTF(4, 0)
static int note_error(TIFF *tiff G_GNUC_UNUSED, void *error_text, const char *module G_GNUC_UNUSED,
                      const char *format, va_list arguments)
{
    if (error_text)
        g_string_vprintf(error_text, format, arguments);
    return true;
}

static TIFF *open_tiff(int fd, GString *error_text)
{
    TIFFOpenOptions *options = TIFFOpenOptionsAlloc();
    TIFFOpenOptionsSetMaxSingleMemAlloc(options, MAX_BLOCK_BYTES);
    TIFFOpenOptionsSetErrorHandlerExtR(options, note_error, error_text);
    TIFFOpenOptionsSetWarningHandlerExtR(options, note_error, NULL);
    int copy = lseek(fd, 0, SEEK_SET) == 0 ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    TIFF *tiff = copy < 0 ? NULL : TIFFFdOpenExt(copy, "the file", "rm", options);
    TIFFOpenOptionsFree(options);
    if (!tiff)
        fd_clear(&copy);
    return tiff;
}

static uint32_t long_field(TIFF *tiff, uint32_t tag)
{
    uint32_t value = 0;
    TIFFGetFieldDefaulted(tiff, tag, &value);
    return value;
}

static uint16_t short_field(TIFF *tiff, uint32_t tag)
{
    uint16_t value = 0;
    TIFFGetFieldDefaulted(tiff, tag, &value);
    return value;
}

static bool check_form(TIFF *tiff, const Selection *selection, Block *block, GError **error)
{
    const SampleType *type = selection->scene->type;
    uint32_t width = long_field(tiff, TIFFTAG_IMAGEWIDTH), height = long_field(tiff, TIFFTAG_IMAGELENGTH);
    uint16_t bands = short_field(tiff, TIFFTAG_SAMPLESPERPIXEL),
             compression = short_field(tiff, TIFFTAG_COMPRESSION);
    if (width != selection->cutout.width || height != selection->cutout.height || bands != selection->count)
        return fail(error, EINVAL, "the TIFF has %u bands of %u by %u pixels, and the view %u of %u by %u",
                    bands, width, height, selection->count, selection->cutout.width,
                    selection->cutout.height);
    if (short_field(tiff, TIFFTAG_BITSPERSAMPLE) != type->bytes * CHAR_BIT ||
        short_field(tiff, TIFFTAG_SAMPLEFORMAT) != type->tiff_format)
        return fail(error, EINVAL, "the TIFF's samples are not of type %s", type->name);
    /* The fewer decoders that users' bytes can reach, the better. */
    if (compression != COMPRESSION_NONE && compression != COMPRESSION_LZW &&
        compression != COMPRESSION_ADOBE_DEFLATE && compression != COMPRESSION_DEFLATE &&
        compression != COMPRESSION_PACKBITS && compression != COMPRESSION_ZSTD)
        return fail(error, EINVAL,
                    "the TIFF must be compressed with LZW, Deflate, PackBits or zstd, or not at all");
    *block = TIFFIsTiled(tiff)
                 ? (Block){long_field(tiff, TIFFTAG_TILEWIDTH), long_field(tiff, TIFFTAG_TILELENGTH), 1}
                 : (Block){width, MIN(long_field(tiff, TIFFTAG_ROWSPERSTRIP), height), 1};
    block->bands = short_field(tiff, TIFFTAG_PLANARCONFIG) == PLANARCONFIG_SEPARATE ? 1 : bands;
    double bytes = (double)block->width * block->height * block->bands * type->bytes;
    return (bytes > 0 && bytes <= MAX_BLOCK_BYTES) ||
           fail(error, EINVAL, "a strip or a tile of the TIFF may have at most %d MiB",
                (int)(MAX_BLOCK_BYTES / MIB));
}

/* Of the block at `x` and `y` that starts with `first_band`. */
static bool copy_block(TIFF *tiff, const Selection *selection, Block block, uint32_t first_band, uint32_t x,
                       uint32_t y, int to, GError **error)
{
    size_t sample_bytes = selection->scene->type->bytes;
    uint32_t width = MIN(block.width, selection->cutout.width - x),
             height = MIN(block.height, selection->cutout.height - y);
    size_t row_bytes = (size_t)block.width * block.bands * sample_bytes;
    tmsize_t size = (tmsize_t)(row_bytes * height);
    g_autofree uint8_t *pixels = g_malloc((size_t)size);
    g_autofree uint8_t *row = g_malloc(width * sample_bytes);
    if ((TIFFIsTiled(tiff)
             ? TIFFReadEncodedTile(tiff, TIFFComputeTile(tiff, x, y, 0, (uint16_t)first_band), pixels, size)
             : TIFFReadEncodedStrip(tiff, TIFFComputeStrip(tiff, y, (uint16_t)first_band), pixels, size)) !=
        size)
        return fail(error, EINVAL, "the TIFF is cut short or damaged at line %u", y);
    for (uint32_t band = 0; band < block.bands; band++) {
        for (uint32_t line = 0; line < height; line++) {
            cutout_gather(row, pixels + line * row_bytes + band * sample_bytes, width, block.bands,
                          sample_bytes);
            if (!io_write_at(to, row, width * sample_bytes,
                             (first_band + band) * selection_band_bytes(selection) +
                                 (y + line) * selection_row_bytes(selection) + x * sample_bytes,
                             error))
                return false;
        }
    }
    return true;
}

bool tiff_samples_extract(int from, const Selection *selection, int to, GError **error)
{
    g_autoptr(GString) error_text = g_string_new(NULL);
    g_autoptr(TIFF) tiff = open_tiff(from, error_text);
    Block block;
    if (!tiff)
        return fail(error, EINVAL, "what was written is neither a TIFF nor a NumPy array: %s",
                    error_text->str);
    if (!check_form(tiff, selection, &block, error))
        return false;
    for (uint32_t band = 0; band < selection->count; band += block.bands)
        for (uint64_t y = 0; y < selection->cutout.height; y += block.height)
            for (uint64_t x = 0; x < selection->cutout.width; x += block.width)
                if (!copy_block(tiff, selection, block, band, (uint32_t)x, (uint32_t)y, to, error))
                    return false;
    return true;
}
