#include "fuse/orphans.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "fuse/nodes.h"

typedef struct {
    Attr attr;
    uint64_t lookups; /* 0 for a regular file */
    char *target;
} Kept;

static struct {
    GMutex lock;
    GHashTable *kept; /* by inode number */
} orphans;

static void kept_free(void *data)
{
    g_autofree Kept *kept = data;
    g_free(kept->target);
}

static Kept *find(uint64_t ino)
{
    assert_locked(&orphans.lock);
    if (!orphans.kept)
        orphans.kept = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, kept_free);
    return g_hash_table_lookup(orphans.kept, &ino);
}

/* Returns whether it is a symbolic link whose target is not kept yet. */
static bool keep(const Attr *attr, uint64_t lookups)
{
    LOCK(&orphans);
    Kept *kept = find(attr->ino);
    if (!kept) {
        kept = g_memdup2(&(Kept){.attr = *attr}, sizeof(Kept));
        g_hash_table_insert(orphans.kept, &kept->attr.ino, kept);
    }
    kept->attr = *attr;
    kept->lookups += lookups;
    return S_ISLNK(attr->mode) && !kept->target;
}

void orphans_count_lookup(Client *client, const Answer *answer)
{
    const Attr *attr = &answer->attr;
    if (!attr->ino || S_ISREG(attr->mode) || !keep(attr, 1))
        return;
    /* An answer that the kernel may keep must not be delayed. */
    g_autofree char *target = NULL;
    if (answer->name_valid_us || answer->attr_valid_us)
        names_peek_inode(client, attr->ino, &(Answer){0}, &target);
    else
        target = names_read_link(client, attr->ino, NULL);
    LOCK(&orphans);
    Kept *kept = find(attr->ino);
    if (kept && !kept->target)
        kept->target = g_steal_pointer(&target);
}

void orphans_forget(fuse_ino_t id, uint64_t lookups)
{
    LOCK(&orphans);
    Kept *kept = node_is_view(id) ? NULL : find(node_ino(id));
    if (kept && kept->lookups > lookups)
        kept->lookups -= lookups;
    else if (kept)
        g_hash_table_remove(orphans.kept, &kept->attr.ino);
}

void orphans_refresh(const Attr *attr)
{
    LOCK(&orphans);
    Kept *kept = find(attr->ino);
    if (kept)
        kept->attr = *attr;
}

bool orphans_expect(Client *client, uint64_t dir, const char *name, GError **error)
{
    Answer answer;
    if (!names_peek(client, dir, name, &answer) && !names_look_up(client, dir, name, &answer, error))
        return false;
    if (S_ISREG(answer.attr.mode))
        keep(&answer.attr, 0);
    return true;
}

bool orphans_get(uint64_t ino, const Atlas__SetAttr *set, Answer *answer, GError **error)
{
    if (!error_is(*error, ENOENT))
        return false;
    LOCK(&orphans);
    Kept *kept = find(ino);
    if (!kept)
        return false;
    g_clear_error(error);
    kept->attr.nlink = 0;
    if (set)
        attr_set(&kept->attr, set, clock_wall_ns());
    if (answer)
        *answer = (Answer){.attr = kept->attr};
    return true;
}

char *orphans_read_link(uint64_t ino, GError **error)
{
    LOCK(&orphans);
    const Kept *kept = error_is(*error, ENOENT) ? find(ino) : NULL;
    if (!kept || !kept->target)
        return NULL;
    g_clear_error(error);
    return g_strdup(kept->target);
}
