/* Named steps at which a test can make a program fail. They exist only in a build with ATLAS_FAULTS.
 *
 * $ATLAS_FAULTS names a directory. Each step that is reached appends its name to the file `trace` there. A
 * file NAME.crash kills the first process to reach that step, and NAME.error fails the step with EIO; either
 * is then removed. While there is a file NAME.slow the step takes longer, while there is NAME.hold it waits,
 * and while there is NAME.omit a safeguard is left out, to show that tests notice.
 *
 * A test can also give a command, by putting a number in the file NAME.do. That is removed when it is done.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

typedef void (*FaultCommand)(void *context, int64_t number);

#ifdef ATLAS_FAULTS

bool fault_pass(const char *name, GError **error);
bool fault_omits(const char *name);
void fault_serve(const char *name, FaultCommand command, void *context);

#else

static inline bool fault_pass(const char *name G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    return true;
}

static inline bool fault_omits(const char *name G_GNUC_UNUSED)
{
    return false;
}

static inline void fault_serve(const char *name G_GNUC_UNUSED, FaultCommand command G_GNUC_UNUSED,
                               void *context G_GNUC_UNUSED)
{
}

#endif
