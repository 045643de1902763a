/* Errors. A failure is a GError in ATLAS_ERROR whose code is a Linux errno value and whose message each
 * layer prefixes, ending as "migrate /a.csv to oslo: write object 41: No space left on device". */
#pragma once

#include <errno.h>
#include <glib.h>
#include <stdbool.h>

#define ATLAS_ERROR (atlas_error_quark())
GQuark atlas_error_quark(void);

void error_set(GError **error, int code, const char *format, ...) G_GNUC_PRINTF(3, 4);
void error_set_errno(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);
void error_prefix(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);

static inline bool error_false(void)
{
    return false;
}

/* Each of these evaluates to false, for `return fail(...)`. `error` may be NULL. */

/* Sets `*error` to an errno value and a message. */
#define fail(error, code, ...) (error_set(error, code, __VA_ARGS__), error_false())
/* Sets `*error` from errno, as "MESSAGE: strerror". */
#define fail_errno(error, ...) (error_set_errno(error, __VA_ARGS__), error_false())
/* Puts "MESSAGE: " in front of the error that a callee has set. */
#define fail_prefix(error, ...) (error_prefix(error, __VA_ARGS__), error_false())
/* Sets `*error` to an errno value that needs no more words than its own. */
#define fail_code(error, code) fail(error, code, "%s", g_strerror(code))

/* The errno value of any error: EIO for one from another domain. */
int error_code(const GError *error);

/* Whether `error` is set and has this errno value. */
bool error_is(const GError *error, int code);

/* Moves `cause` into `*error` and returns false. */
bool error_move(GError **error, GError **cause);
