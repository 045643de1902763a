#include "cli/transfer/pack_upload.h"

#include "base/error.h"
#include "base/parallel.h"
#include "client/namespace/packs.h"
#include "dcm/pack.h"

#include <fcntl.h>

enum {
    /* While one waits for its site's disk or for the manager, others read. */
    PACKS_AT_ONCE = 3
};

struct PackUpload {
    Copy *copy;
    GHashTable *folders;
    const Atlas__FederationStatus *status;
    GArray *files; /* of Packable, whose ids are places among the copy's */
    GMutex lock;
    size_t next;
};

PackUpload *pack_upload_new(Copy *copy)
{
    return g_memdup2(&(PackUpload){.copy = copy,
                                   .folders = g_hash_table_new(g_int64_hash, g_int64_equal),
                                   .files = g_array_new(FALSE, FALSE, sizeof(Packable))},
                     sizeof(PackUpload));
}

void pack_upload_free(PackUpload *upload)
{
    g_hash_table_unref(upload->folders);
    g_array_unref(upload->files);
    g_free(upload);
}

static const Folder *folder_of(const PackUpload *upload, uint64_t dir)
{
    return g_hash_table_lookup(upload->folders, &dir);
}

static char *path_of(const Folder *folder)
{
    GString *path = g_string_new(NULL);
    for (; folder->parent; folder = folder->parent)
        g_string_prepend_c(g_string_prepend(path, folder->name), '/');
    return g_string_free(g_string_append_c(path, '/'), FALSE);
}

bool pack_upload_add_directory(PackUpload *upload, uint64_t parent, const char *name, const Attr *attr,
                               GError **error)
{
    Invocation *invocation = upload->copy->invocation;
    if (folder_of(upload, attr->ino))
        return true;
    Folder *folder = arena_alloc(invocation->arena, sizeof(Folder));
    *folder = (Folder){
        folder_of(upload, parent), arena_text(invocation->arena, name), attr->ino, attr->mode, attr->uid,
        .gid = attr->gid};
    folder->policy = folder->parent ? folder->parent->policy : policy_defaults();
    g_autofree char *path = attr->xattrs ? path_of(folder) : NULL;
    if (path && !command_fetch_policy(invocation, path, &folder->policy, error))
        return false;
    folder_derive(folder);
    g_hash_table_insert(upload->folders, &folder->ino, folder);
    if (!upload->status && policy_packs(&folder->policy))
        upload->status = command_fetch_status(invocation, error);
    return upload->status || !policy_packs(&folder->policy);
}

static GBytes *sites_of(const PackUpload *upload, const Folder *folder)
{
    g_auto(GStrv) names = policy_site_names(folder->policy.values[POLICY_SITES]);
    /* No site has the number 0, so a list whose sites have all gone does not stand for all. */
    g_autoptr(GArray) ids = g_array_set_size(g_array_new(FALSE, TRUE, sizeof(uint32_t)), names != NULL);
    for (size_t i = 0; names && i < upload->status->n_sites; i++)
        if (g_strv_contains((const char *const *)names, upload->status->sites[i]->name))
            g_array_append_val(ids, upload->status->sites[i]->id);
    return g_bytes_new(ids->data, ids->len * sizeof(uint32_t));
}

/* One byte more is asked for, to see that a file has not grown. */
static bool read_file(const CopyItem *item, uint8_t *data, GError **error)
{
    g_auto(Fd) own = item->entry ? -1 : open(item->local, O_RDONLY | O_CLOEXEC);
    if (!item->entry && own < 0)
        return fail_errno(error, "open %s", item->local);
    ssize_t count = item->entry
                        ? io_read_at(item->entry->fd, data, item->attr.size, item->entry->offset, error)
                        : io_read_at(own, data, item->attr.size + 1, 0, error);
    return count >= 0 && ((size_t)count == item->attr.size || fail(error, EAGAIN, "its size has changed"));
}

static void report(Copy *copy, CopyItem **items, const Atlas__PackIndex *index, const Atlas__Result *result)
{
    for (size_t i = 0; i < index->n_members; i++) {
        items[i]->attr.ino = index->members[i]->ino;
        copy_count(copy, items[i]->attr.size);
    }
    for (size_t i = 0; i < result->n_refused && result->refused[i] < index->n_members; i++) {
        items[result->refused[i]]->attr.ino = 0;
        copy_fail(copy, items[result->refused[i]]->remote,
                  &(GError){ATLAS_ERROR, EISDIR, (char *)g_strerror(EISDIR)});
    }
}

/* A file that cannot be read as it was listed is left to be copied by itself, which says what is wrong. */
static void store(PackUpload *upload, const Packable *files, size_t count, uint8_t *buffer, GByteArray *pack)
{
    Copy *copy = upload->copy;
    g_autoptr(Arena) arena = arena_new();
    g_auto(PackIndexer) indexer = pack_indexer_new(arena);
    g_autoptr(GPtrArray) contents = g_ptr_array_new();
    g_autoptr(GPtrArray) items = g_ptr_array_new();
    uint8_t *next = buffer;
    for (const Packable *file = files; file < files + count; file++) {
        CopyItem *item = &g_array_index(copy->files, CopyItem, file->id);
        if (!read_file(item, next, NULL))
            continue;
        Attr attr = copy_owned(&item->attr);
        attr.ctime_ns = indexer.index->made_ns;
        pack_indexer_add(&indexer, folder_of(upload, item->dir), item->name, &attr, file->group);
        g_ptr_array_add(contents, next);
        g_ptr_array_add(items, item);
        next += item->attr.size;
        item->done = true;
    }
    if (!items->len)
        return;
    g_autoptr(GBytes) sites = sites_of(upload, folder_of(upload, files->dir));
    g_autoptr(GError) error = NULL;
    const Atlas__Result *result = packs_store(
        copy->client, indexer.index, (const uint8_t *const *)contents->pdata, sites, pack, arena, &error);
    if (result) {
        report(copy, (CopyItem **)items->pdata, indexer.index, result);
        return;
    }
    g_autofree char *first =
        g_strdup_printf("%s and %u more", ((CopyItem *)items->pdata[0])->remote, items->len - 1);
    copy_fail(copy, first, error);
    g_atomic_int_add(&copy->failures, (int)items->len - 1);
}

static void work(void *item)
{
    PackUpload *upload = *(PackUpload **)item;
    g_autoptr(GByteArray) contents = g_byte_array_sized_new(PACK_MAX_BYTES);
    g_autoptr(GByteArray) pack = g_byte_array_sized_new(PACK_MAX_BYTES);
    for (;;) {
        g_mutex_lock(&upload->lock);
        size_t first = upload->next;
        size_t count = first < upload->files->len ? packables_take(upload->files, first) : 0;
        upload->next += count;
        g_mutex_unlock(&upload->lock);
        if (!count)
            return;
        store(upload, &g_array_index(upload->files, Packable, first), count, contents->data, pack);
    }
}

void pack_upload_run(PackUpload *upload)
{
    GArray *items = upload->copy->files;
    for (unsigned i = 0; i < items->len; i++) {
        const CopyItem *item = &g_array_index(items, CopyItem, i);
        const Folder *folder = folder_of(upload, item->dir);
        if (item->streams || !folder || !policy_packs(&folder->policy) ||
            !packable_has_size(item->attr.size, item->attr.blocks * BLOCK_BYTES))
            continue;
        Packable file = packable_of(folder, item->name, item->attr.size, item->attr.nlink > 1);
        file.id = i;
        g_array_append_val(upload->files, file);
    }
    packables_sort(upload->files);
    PackUpload *workers[PACKS_AT_ONCE];
    for (size_t i = 0; i < PACKS_AT_ONCE; i++)
        workers[i] = upload;
    if (upload->files->len)
        parallel_each(work, workers, PACKS_AT_ONCE, sizeof(PackUpload *), PACKS_AT_ONCE);
}
