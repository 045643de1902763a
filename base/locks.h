/* Taking a lock, and asserting that it is held. */
#pragma once

#include <glib.h>

/* Holds `owner->lock` until the end of the scope. */
#define LOCK(owner) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(owner)->lock)

/* Ends the process if MUTEX is free. A GMutex does not know its owner, so this passes while another thread
 * holds it; a caller that forgot to lock is still caught almost every time. It costs one atomic instruction.
 */
#define assert_locked(mutex) g_assert(!g_mutex_trylock((GMutex *)(mutex)))

/* The same for a GRWLock that must be held for writing. */
#define assert_write_locked(lock) g_assert(!g_rw_lock_reader_trylock((GRWLock *)(lock)))
