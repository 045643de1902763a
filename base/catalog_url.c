#include "base/catalog_url.h"

#include "base/error.h"

bool catalog_url_is_postgres(const char *text)
{
    return g_str_has_prefix(text, "postgresql://") || g_str_has_prefix(text, "postgres://");
}

bool catalog_url_check(const char *text, GError **error)
{
    if (g_str_equal(text, CATALOG_IN_SQLITE))
        return true;
    if (!catalog_url_is_postgres(text) || !g_utf8_validate(text, -1, NULL))
        return fail(error, EINVAL, "a catalog is '" CATALOG_IN_SQLITE "' or postgresql://USER@HOST/DATABASE");
    g_autofree char *plain = g_uri_unescape_string(text, NULL);
    return !g_regex_match_simple("://[^/@]*:[^/]*@|[?&](ssl)?password=", plain ? plain : text, 0, 0) ||
           fail(error, EINVAL,
                "the URL would be kept in backups, so put its password in ~/.pgpass, or name such "
                "a file with ?passfile=FILE");
}
