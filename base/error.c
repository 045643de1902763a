#include "base/error.h"

GQuark atlas_error_quark(void)
{
    static _Thread_local GQuark quark;
    if (!quark)
        quark = g_quark_from_static_string("atlas_error");
    return quark;
}

void error_set(GError **error, int code, const char *format, ...)
{
    if (!error)
        return;
    va_list args;
    va_start(args, format);
    g_propagate_error(error, g_error_new_valist(ATLAS_ERROR, code, format, args));
    va_end(args);
}

void error_set_errno(GError **error, const char *format, ...)
{
    int code = errno;
    va_list args;
    va_start(args, format);
    g_autofree char *what = g_strdup_vprintf(format, args);
    va_end(args);
    g_set_error(error, ATLAS_ERROR, code, "%s: %s", what, g_strerror(code));
    errno = code;
}

void error_prefix(GError **error, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *what = g_strdup_vprintf(format, args);
    va_end(args);
    g_prefix_error(error, "%s: ", what);
}

int error_code(const GError *error)
{
    return error->domain == ATLAS_ERROR && error->code > 0 ? error->code : EIO;
}

bool error_is(const GError *error, int code)
{
    return error && error_code(error) == code;
}

bool error_move(GError **error, GError **cause)
{
    g_propagate_error(error, g_steal_pointer(cause));
    return false;
}
