/* What is spelled differently from one release of the compiler or of GLib to another. */
#pragma once

#include <glib.h>

/* Marks an array of char that is filled to its end, with no NUL. */
#if __has_attribute(nonstring)
#define NONSTRING __attribute__((nonstring))
#else
#define NONSTRING
#endif

/* Equal items keep their order, which qsort() does not promise. */
static inline void sort_stably(void *items, size_t count, size_t item_size, GCompareDataFunc compare,
                               void *context)
{
#if GLIB_CHECK_VERSION(2, 82, 0)
    g_sort_array(items, count, item_size, compare, context);
#else
    g_qsort_with_data(items, (int)count, item_size, compare, context);
#endif
}
