/* An assertion for functions that must be called with a mutex held. */
#pragma once

#include <glib.h>

/* Ends the process if MUTEX is free. A GMutex does not know its owner, so this passes while another thread
 * holds it; a caller that forgot to lock is still caught almost every time. It costs one atomic instruction.
 */
#define assert_locked(mutex) g_assert(!g_mutex_trylock((GMutex *)(mutex)))
