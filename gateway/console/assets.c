/* The console's page and what that loads: the files of page/, which are part of the program, and Leaflet,
 * which is read from where it is installed. */
#include "gateway/console/routes.h"

#include "base/error.h"
#include "gateway/web/headers.h"

#include <inttypes.h>
#include <xxhash.h>

#define HTML "text/html; charset=utf-8"
#define STYLE "text/css; charset=utf-8"
#define SCRIPT "text/javascript; charset=utf-8"

/* Stored files are never sent as script or style, so 'self' is the console's own. With no Trusted Types
 * policy, the browser refuses to parse any string as markup. */
#define PAGE_POLICY                                                                                          \
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri " \
    "'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types " \
    "'none'"

#define PAGE_FILES(X)             \
    X(index, html, HTML)          \
    X(console, css, STYLE)        \
    X(icon, svg, "image/svg+xml") \
    X(activity, js, SCRIPT)       \
    X(api, js, SCRIPT)            \
    X(cells, js, SCRIPT)          \
    X(dom, js, SCRIPT)            \
    X(files, js, SCRIPT)          \
    X(format, js, SCRIPT)         \
    X(graticule, js, SCRIPT)      \
    X(main, js, SCRIPT)           \
    X(map, js, SCRIPT)            \
    X(npy, js, SCRIPT)            \
    X(preview, js, SCRIPT)        \
    X(query, js, SCRIPT)          \
    X(raster, js, SCRIPT)         \
    X(rows, js, SCRIPT)           \
    X(session, js, SCRIPT)        \
    X(sites, js, SCRIPT)          \
    X(state, js, SCRIPT)          \
    X(tiles, js, SCRIPT)

/* Each becomes a string. The compiler does not list them as dependencies, so the Makefile does. */
#define EMBED(name, extension, type)                                                      \
    __asm__(".pushsection .rodata\n"                                                      \
            "page_" #name ": .incbin \"gateway/console/page/" #name "." #extension "\"\n" \
            ".byte 0\n"                                                                   \
            ".global page_" #name "\n"                                                    \
            ".hidden page_" #name "\n"                                                    \
            ".popsection");                                                               \
    extern const char page_##name[] __attribute__((visibility("hidden")));
PAGE_FILES(EMBED)

typedef struct {
    const char *path, *type;
    const char *text; /* NULL for one of Leaflet's */
} Asset;

#define LIST(name, extension, type) {"/" #name "." #extension, type, page_##name},
static const Asset assets[] = {
    {"/", HTML, page_index}, {"/leaflet.js", SCRIPT, NULL}, {"/leaflet.css", STYLE, NULL}, PAGE_FILES(LIST)};

static char *read_asset(const Gateway *gateway, const Asset *asset, GError **error)
{
    if (asset->text)
        return g_strdup(asset->text);
    g_autofree char *path = g_build_filename(gateway->leaflet_directory, asset->path, NULL);
    char *text = NULL;
    if (!g_file_get_contents(path, &text, NULL, NULL))
        error_set(error, ENOENT,
                  "the map needs Leaflet, and %s cannot be read: install libjs-leaflet on the gateway's "
                  "machine, or give it --leaflet DIR",
                  path);
    return text;
}

bool assets_answer(Exchange *exchange, GError **error)
{
    const Asset *asset = assets;
    while (!g_str_equal(asset->path, exchange->path))
        if (++asset == assets + G_N_ELEMENTS(assets))
            return fail(error, ENOENT, "the console has no %s", exchange->path);
    char *text = read_asset(exchange->gateway, asset, error);
    if (!text)
        return false;
    size_t size = strlen(text);
    g_autofree char *tag = g_strdup_printf("\"%016" PRIx64 "\"", (uint64_t)XXH3_64bits(text, size));
    bool known = header_has_tag(exchange_header(exchange, MHD_HTTP_HEADER_IF_NONE_MATCH), tag, true);
    exchange_answer(exchange, known ? MHD_HTTP_NOT_MODIFIED : MHD_HTTP_OK,
                    MHD_create_response_from_buffer_with_free_callback(size, text, g_free));
    exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_TYPE, asset->type);
    exchange_add_header(exchange, MHD_HTTP_HEADER_ETAG, tag);
    if (asset->text == page_index)
        exchange->content_policy = PAGE_POLICY;
    return true;
}
