/* Named steps at which a test can make a program fail. They exist only in a build with ATLAS_FAULTS.
 *
 * $ATLAS_FAULTS names a directory. Each step that is reached appends its name to the file `trace` there. A
 * file NAME.crash kills the first process to reach that step, and NAME.error fails the step with EIO; either
 * is then removed. While there is a file NAME.slow the step takes longer, while there is NAME.hold it waits,
 * and while there is NAME.omit a safeguard is left out, to show that tests notice. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#ifdef ATLAS_FAULTS

bool fault_pass(const char *name, GError **error);
bool fault_omits(const char *name);

#else

static inline bool fault_pass(const char *name G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    return true;
}

static inline bool fault_omits(const char *name G_GNUC_UNUSED)
{
    return false;
}

#endif
