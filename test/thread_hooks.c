/* Tells ThreadSanitizer what calls into GLib, gRPC and libfuse mean, since they synchronise in ways that it
 * cannot see. With SANITIZE=thread, the Makefile has the linker route each function that is named here
 * through it. */
#include <fuse_lowlevel.h>
#include <glib.h>
#include <grpc/grpc.h>
#include <sanitizer/tsan_interface.h>

#define HOOK(type, name, ...)        \
    type __real_##name(__VA_ARGS__); \
    type __wrap_##name(__VA_ARGS__); \
    type __wrap_##name(__VA_ARGS__)

static void locked(GMutex *mutex)
{
    __tsan_mutex_pre_lock(mutex, 0);
    __tsan_mutex_post_lock(mutex, 0, 0);
}

static void unlocking(GMutex *mutex)
{
    __tsan_mutex_pre_unlock(mutex, 0);
    __tsan_mutex_post_unlock(mutex, 0);
}

HOOK(void, g_mutex_lock, GMutex *mutex)
{
    __real_g_mutex_lock(mutex);
    locked(mutex);
}

HOOK(void, g_mutex_unlock, GMutex *mutex)
{
    unlocking(mutex);
    __real_g_mutex_unlock(mutex);
}

HOOK(void, g_cond_wait, GCond *cond, GMutex *mutex)
{
    unlocking(mutex);
    __real_g_cond_wait(cond, mutex);
    locked(mutex);
}

HOOK(gboolean, g_cond_wait_until, GCond *cond, GMutex *mutex, gint64 end_time)
{
    unlocking(mutex);
    gboolean signalled = __real_g_cond_wait_until(cond, mutex, end_time);
    locked(mutex);
    return signalled;
}

typedef struct {
    void *status;
    GThreadFunc function;
    void *argument;
} Once;

static void *run_and_release(void *context)
{
    const Once *once = context;
    void *result = once->function(once->argument);
    __tsan_release(once->status);
    return result;
}

HOOK(gpointer, g_once_impl, GOnce *once, GThreadFunc function, gpointer argument)
{
    Once own = {(void *)&once->status, function, argument};
    gpointer result = __real_g_once_impl(once, run_and_release, &own);
    __tsan_acquire(own.status);
    return result;
}

static _Thread_local GDestroyNotify clear_box;

static void acquire_and_clear(void *box)
{
    __tsan_acquire(box);
    clear_box(box);
}

HOOK(void, g_atomic_rc_box_release_full, gpointer box, GDestroyNotify clear)
{
    __tsan_release(box);
    clear_box = clear;
    __real_g_atomic_rc_box_release_full(box, acquire_and_clear);
}

typedef struct {
    GFunc run;
    void *context;
} Pool;

static void acquire_and_run(void *item, void *context)
{
    Pool *pool = context;
    __tsan_acquire(item);
    pool->run(item, pool->context);
    __tsan_release(pool);
}

HOOK(GThreadPool *, g_thread_pool_new, GFunc run, gpointer context, gint threads, gboolean exclusive,
     GError **error)
{
    return __real_g_thread_pool_new(acquire_and_run, g_memdup2(&(Pool){run, context}, sizeof(Pool)), threads,
                                    exclusive, error);
}

HOOK(gboolean, g_thread_pool_push, GThreadPool *pool, gpointer item, GError **error)
{
    __tsan_release(item);
    return __real_g_thread_pool_push(pool, item, error);
}

HOOK(void, g_thread_pool_free, GThreadPool *pool, gboolean immediate, gboolean wait)
{
    void *own = pool->user_data;
    __real_g_thread_pool_free(pool, immediate, wait);
    __tsan_acquire(own);
}

HOOK(void, g_async_queue_push, GAsyncQueue *queue, gpointer item)
{
    __tsan_release(item);
    __real_g_async_queue_push(queue, item);
}

static void *received(void *item)
{
    if (item)
        __tsan_acquire(item);
    return item;
}

HOOK(gpointer, g_async_queue_pop, GAsyncQueue *queue)
{
    return received(__real_g_async_queue_pop(queue));
}

HOOK(gpointer, g_async_queue_try_pop, GAsyncQueue *queue)
{
    return received(__real_g_async_queue_try_pop(queue));
}

HOOK(gpointer, g_async_queue_timeout_pop, GAsyncQueue *queue, guint64 timeout_us)
{
    return received(__real_g_async_queue_timeout_pop(queue, timeout_us));
}

HOOK(grpc_call_error, grpc_call_start_batch, grpc_call *call, const grpc_op *ops, size_t count, void *tag,
     void *reserved)
{
    __tsan_release(tag);
    return __real_grpc_call_start_batch(call, ops, count, tag, reserved);
}

HOOK(grpc_call_error, grpc_server_request_call, grpc_server *server, grpc_call **call,
     grpc_call_details *details, grpc_metadata_array *metadata, grpc_completion_queue *for_call,
     grpc_completion_queue *for_notice, void *tag)
{
    __tsan_release(tag);
    return __real_grpc_server_request_call(server, call, details, metadata, for_call, for_notice, tag);
}

HOOK(grpc_event, grpc_completion_queue_next, grpc_completion_queue *queue, gpr_timespec deadline,
     void *reserved)
{
    grpc_event event = __real_grpc_completion_queue_next(queue, deadline, reserved);
    if (event.type == GRPC_OP_COMPLETE)
        __tsan_acquire(event.tag);
    return event;
}

/* The kernel orders a reply before the requests that follow from it, and a spliced reply is not seen. */
static char kernel;

HOOK(int, fuse_reply_data, fuse_req_t request, struct fuse_bufvec *data, enum fuse_buf_copy_flags flags)
{
    __tsan_release(&kernel);
    return __real_fuse_reply_data(request, data, flags);
}

HOOK(int, fuse_session_receive_buf, struct fuse_session *session, struct fuse_buf *request)
{
    int size = __real_fuse_session_receive_buf(session, request);
    __tsan_acquire(&kernel);
    return size;
}
