#include "client/file/content.h"

#include "base/io.h"
#include "base/locks.h"
#include "base/process.h"
#include "client/session/batcher.h"

#include <sys/utsname.h>

/* Past this, for all open files together, only very small ones stay staged. */
#define MAX_STAGED_TOTAL (64 * MIB)
#define FIRST_LINGER_US (2 * MILLISECOND_US)
#define LAST_LINGER_US (250 * MILLISECOND_US)

Content *contents_find(Contents *contents, uint64_t ino, bool create)
{
    LOCK(contents);
    Content *content = g_hash_table_lookup(contents->current, &ino);
    if (!content && create) {
        content = g_new(Content, 1);
        *content = (Content){.contents = contents,
                             .client = contents->client,
                             .ino = ino,
                             .link.data = content,
                             .state.direct_fd = -1};
        g_rw_lock_init(&content->backing.lock);
        g_hash_table_insert(contents->current, &content->ino, content);
        g_queue_push_tail_link(&contents->all, &content->link);
    }
    if (content)
        content->references++;
    return content;
}

static void forget(Content *content)
{
    assert_locked(&content->contents->lock);
    if (g_hash_table_lookup(content->contents->current, &content->ino) == content)
        g_hash_table_remove(content->contents->current, &content->ino);
}

void content_unref(Content *content)
{
    Contents *contents = content->contents;
    g_mutex_lock(&contents->lock);
    g_assert(content->references > 0);
    bool last = !--content->references;
    if (last) {
        forget(content);
        g_queue_unlink(&contents->all, &content->link);
    }
    g_mutex_unlock(&contents->lock);
    if (!last)
        return;
    g_rw_lock_clear(&content->backing.lock);
    g_clear_pointer(&content->state.lock_owners, g_array_unref);
    g_clear_pointer(&content->open.full_sites, g_array_unref);
    g_free(content);
}

void content_supersede(Content *content)
{
    assert_locked(&content->open.lock);
    LOCK(content->contents);
    content->open.superseded = true;
    forget(content);
}

uint64_t contents_new_handle(Contents *contents)
{
    return __atomic_add_fetch(&contents->last_handle, 1, __ATOMIC_RELAXED);
}

void content_linger(Content *content)
{
    assert_locked(&content->open.lock);
    Contents *contents = content->contents;
    LOCK(contents);
    content->references += (unsigned)g_hash_table_add(contents->lingering, content);
    contents->linger_us = FIRST_LINGER_US;
    g_cond_signal(&contents->lingered);
}

static void check_lingering(Contents *contents)
{
    g_mutex_lock(&contents->lock);
    g_autoptr(GList) waiting = g_hash_table_get_keys(contents->lingering);
    g_hash_table_remove_all(contents->lingering);
    g_mutex_unlock(&contents->lock);
    for (GList *item = waiting; item; item = item->next) {
        g_autoptr(Content) content = item->data;
        LOCK_OPEN(content);
        if (content_close_idle(content))
            continue;
        LOCK(contents);
        content->references += (unsigned)g_hash_table_add(contents->lingering, content);
    }
}

static void *run_lingering(void *context)
{
    for (Contents *contents = context;; check_lingering(contents)) {
        LOCK(contents);
        while (!g_hash_table_size(contents->lingering))
            g_cond_wait(&contents->lingered, &contents->lock);
        int64_t pause_us = contents->linger_us;
        contents->linger_us = MIN(pause_us * 2, LAST_LINGER_US);
        g_cond_wait_until(&contents->lingered, &contents->lock, clock_now_us() + pause_us);
    }
    return NULL;
}

/* From Linux 6.13, a file whose time has been looked at gets a new one at its next write. */
static bool has_coarse_times(void)
{
    struct utsname system;
    return uname(&system) != 0 || strverscmp(system.release, "6.13") < 0;
}

Contents *contents_new(Client *client)
{
    Contents *contents = g_new(Contents, 1);
    *contents = (Contents){.client = client,
                           .coarse_times = has_coarse_times(),
                           .memory = {MAX_STAGED_TOTAL, .unsent = true},
                           .current = g_hash_table_new(g_int64_hash, g_int64_equal),
                           .lingering = g_hash_table_new(NULL, NULL)};
    process_start_thread("linger", run_lingering, contents);
    return contents;
}

bool contents_amend(Contents *contents, Attr *attr)
{
    g_autoptr(Content) content = S_ISREG(attr->mode) ? contents_find(contents, attr->ino, false) : NULL;
    if (!content)
        return false;
    LOCK_STATE(content);
    const Location *own = &content->state.location;
    content->state.last_heard = *attr;
    if (attr->location.object == own->object && attr->location.pack_start == own->pack_start
            ? attr->location.generation > own->generation
            : !content->state.write_hold)
        content->state.outdated = true;
    content_observe(content);
    if (!content->state.dirty)
        return false;
    attr->size = content->state.truncated ? content->state.size : MAX(content->state.size, attr->size);
    attr->blocks = content->state.blocks;
    attr_note_write(attr, content->state.mtime_ns, content->state.changed_ns);
    return true;
}

bool contents_get_attr(Contents *contents, uint64_t ino, Attr *attr)
{
    g_autoptr(Content) content = contents_find(contents, ino, false);
    if (!content)
        return false;
    LOCK_STATE(content);
    content_observe(content);
    *attr = content->state.last_heard;
    if (content->state.write_hold || content->state.dirty) {
        attr->size = content->state.size;
        attr->blocks = content->state.blocks;
        attr->mtime_ns = MAX(attr->mtime_ns, content->state.mtime_ns);
    }
    return attr->ino;
}

bool contents_set_mtime(Contents *contents, uint64_t ino, int64_t mtime_ns, GError **error)
{
    g_autoptr(Content) content = contents_find(contents, ino, false);
    if (!content)
        return true;
    LOCK_OPEN(content);
    if (!content_commit(content, false, error))
        return false;
    LOCK_STATE(content);
    content->state.mtime_ns = mtime_ns;
    return true;
}

void contents_await_closes(void *context)
{
    Contents *contents = context;
    if (g_atomic_int_get(&contents->closing_files) && contents->client->session->options.await_closes)
        contents->client->session->options.await_closes();
}

void contents_reclaim(void *context, bool locks_lost)
{
    Contents *contents = context;
    LOCK(contents);
    for (GList *item = contents->all.head; item; item = item->next) {
        Content *content = item->data;
        LOCK_STATE(content);
        if (content->state.at_home)
            continue;
        content->state.locks_lost |=
            locks_lost && content->state.lock_owners && content->state.lock_owners->len;
        if (!content->state.handle)
            continue;
        Atlas__Placed held = location_to_placed(&content->state.location);
        Atlas__Open open = MESSAGE(
            open, .ino = content->ino, .handle = content->state.handle, .write = content->state.write_hold,
            .held = content->backing.extents && (content->state.write_hold || !content->state.tags) ? &held
                                                                                                    : NULL,
            .prefer = content->state.tags ? (uint32_t *)content->state.tags->data : NULL,
            .n_prefer = content->state.tags ? content->state.tags->len : 0);
        batcher_post(contents->client->session->batcher, &OP(OPEN, open, &open));
    }
}

bool contents_any_held(void *context)
{
    Contents *contents = context;
    LOCK(contents);
    for (GList *item = contents->all.head; item; item = item->next) {
        Content *content = item->data;
        LOCK_STATE(content);
        if (content->state.handle && !content->state.at_home)
            return true;
    }
    return false;
}

static void commit_all(Contents *contents, bool only_at_home)
{
    g_autoptr(GPtrArray) open = g_ptr_array_new_with_free_func((GDestroyNotify)content_unref);
    g_mutex_lock(&contents->lock);
    for (GList *item = contents->all.head; item; item = item->next) {
        Content *content = item->data;
        LOCK_STATE(content);
        if (only_at_home && !(content->state.at_home && content->state.write_hold))
            continue;
        content->references++;
        g_ptr_array_add(open, content);
    }
    g_mutex_unlock(&contents->lock);
    for (unsigned i = 0; i < open->len; i++) {
        LOCK_OPEN((Content *)open->pdata[i]);
        content_commit(open->pdata[i], !only_at_home, NULL);
    }
}

void contents_commit_homes(Contents *contents)
{
    commit_all(contents, true);
}

void contents_stop(Contents *contents)
{
    check_lingering(contents);
    /* An unmount may overtake the last closes. */
    commit_all(contents, false);
}
