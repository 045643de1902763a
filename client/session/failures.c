#include "client/session/failures.h"

#include "base/error.h"
#include "base/locks.h"

struct Failures {
    GMutex lock;
    GHashTable *codes;    /* inode number -> errno */
    uint64_t first, last; /* the range of the rest; `last` is 0 while there is none */
    GHashTable *reported; /* inodes of that range that have been blamed */
    unsigned unnamed, unnamed_taken;
};

Failures *failures_new(void)
{
    Failures *failures = g_new(Failures, 1);
    *failures = (Failures){.codes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
                           .first = UINT64_MAX,
                           .reported = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    return failures;
}

void failures_free(Failures *failures)
{
    g_hash_table_unref(failures->codes);
    g_hash_table_unref(failures->reported);
    g_free(failures);
}

void failures_note(Failures *failures, uint64_t ino, int code)
{
    g_assert(code > 0);
    LOCK(failures);
    if (!ino) {
        failures->unnamed++;
    } else if (g_hash_table_size(failures->codes) < MAX_FAILURES) {
        g_hash_table_insert(failures->codes, g_memdup2(&ino, sizeof(ino)), GINT_TO_POINTER(code));
    } else {
        failures->first = MIN(failures->first, ino);
        failures->last = MAX(failures->last, ino);
        g_hash_table_remove(failures->reported, &ino);
    }
}

static void note_both(Failures *failures, uint64_t one, uint64_t other)
{
    failures_note(failures, one, EIO);
    failures_note(failures, other, EIO);
}

void failures_note_op(Failures *failures, const Atlas__Op *op)
{
    switch (op->kind_case) {
    case ATLAS__OP__KIND_MAKE:
        note_both(failures, op->make->dir, op->make->ino);
        break;
    case ATLAS__OP__KIND_LINK:
        note_both(failures, op->link->dir, op->link->ino);
        break;
    case ATLAS__OP__KIND_RENAME:
        note_both(failures, op->rename->dir, op->rename->new_dir);
        break;
    case ATLAS__OP__KIND_UNLINK:
        failures_note(failures, op->unlink->dir, EIO);
        break;
    case ATLAS__OP__KIND_SET_ATTR:
        failures_note(failures, op->set_attr->ino, EIO);
        break;
    case ATLAS__OP__KIND_SET_XATTRS:
        failures_note(failures, op->set_xattrs->ino, EIO);
        break;
    case ATLAS__OP__KIND_UPDATE:
        failures_note(failures, op->update->ino, EIO);
        break;
    default:
        break;
    }
}

int failures_take(Failures *failures, uint64_t ino)
{
    LOCK(failures);
    int code = GPOINTER_TO_INT(g_hash_table_lookup(failures->codes, &ino));
    g_hash_table_remove(failures->codes, &ino);
    bool suspect = failures->unnamed_taken != failures->unnamed;
    failures->unnamed_taken = failures->unnamed;
    if (failures->first <= ino && ino <= failures->last && !g_hash_table_contains(failures->reported, &ino)) {
        if (g_hash_table_size(failures->reported) == MAX_FAILURES)
            g_hash_table_remove_all(failures->reported);
        g_hash_table_add(failures->reported, g_memdup2(&ino, sizeof(ino)));
        suspect = true;
    }
    return code || !suspect ? code : EIO;
}

unsigned failures_count_unnamed(Failures *failures)
{
    LOCK(failures);
    return failures->unnamed;
}

bool failures_report(int code, GError **error)
{
    return fail(error, code, "an earlier change failed: see 'atlasctl status'");
}
