#include "geo/raster/sidecars.h"

#include <glib.h>
#include <string.h>

static const char *const DESCRIBING[] = {".aux.xml", ".hdr", ".prj", ".wld", ".tfw", ".tifw",    ".tiffw",
                                         ".jgw",     ".pgw", ".j2w", ".gfw", ".blw", ".bpw",     ".bqw",
                                         ".sgrd",    ".rdc", ".clr", ".tab", ".imd", "_mtl.txt", NULL};
static const char *const OTHERS[] = {".ovr", ".msk", ".aux",     ".rrd", ".rpb",
                                     ".stx", ".xml", "_rpc.txt", NULL};

static bool ends_in_any(const char *name, const char *const *endings)
{
    g_autofree char *lower = g_ascii_strdown(name, -1);
    while (*endings && !g_str_has_suffix(lower, *endings))
        endings++;
    return *endings;
}

bool sidecars_describe(const char *name)
{
    return ends_in_any(name, DESCRIBING);
}

bool sidecars_include(const char *name)
{
    return sidecars_describe(name) || ends_in_any(name, OTHERS);
}

char *sidecars_prefix(const char *name)
{
    const char *dot = strrchr(name, '.');
    return dot ? g_strndup(name, (size_t)(dot + 1 - name)) : g_strconcat(name, ".", NULL);
}

char *sidecars_shared(const char *name)
{
    const char *band = strstr(name, "_B");
    return band ? g_strdup_printf("%.*s_MTL.txt", (int)(band - name), name) : NULL;
}
