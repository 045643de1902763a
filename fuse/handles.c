#include "fuse/handles.h"

static GMutex lock;
static GQueue handles;

void *handles_open(size_t size, GDestroyNotify close)
{
    OpenHandle *handle = g_malloc0(size);
    *handle = (OpenHandle){.link.data = handle, .close = close};
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    g_queue_push_tail_link(&handles, &handle->link);
    return handle;
}

void handles_close(void *handle)
{
    g_autofree OpenHandle *closed = handle;
    g_mutex_lock(&lock);
    g_queue_unlink(&handles, &closed->link);
    g_mutex_unlock(&lock);
    closed->close(closed);
}

void handles_close_all(void)
{
    while (handles.head)
        handles_close(handles.head->data);
}
