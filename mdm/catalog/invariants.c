#include "mdm/catalog/invariants.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"

/* clang-format off */
#define NO_INODE(column) "NOT EXISTS(SELECT 1 FROM inode i WHERE i.ino = " column ")"
#define NO_OBJECT(column) "NOT EXISTS(SELECT 1 FROM object o WHERE o.id = " column ")"
#define DANGLING "(" NO_INODE("entry.ino") " OR " NO_INODE("entry.dir") ")"
#define TRUE_LINKS \
    "CASE WHEN " IS_DIRECTORY("i") " THEN 2 + (SELECT COUNT(*) FROM entry e JOIN inode c ON c.ino = e.ino" \
    " WHERE e.dir = i.ino AND " IS_DIRECTORY("c") ")" \
    " ELSE (SELECT COUNT(*) FROM entry e WHERE e.ino = i.ino) END"

static const char *const searches[VIOLATION_COUNT] = {
    [VIOLATION_DANGLING_NAME] = "SELECT DISTINCT dir FROM entry WHERE " DANGLING,
    [VIOLATION_LOST_NAME] = "SELECT ino FROM inode i WHERE nlink > 0 AND ino <> 1"
        " AND NOT EXISTS(SELECT 1 FROM entry e WHERE e.ino = i.ino)",
    [VIOLATION_LINK_COUNT] = "SELECT ino FROM inode i WHERE nlink <> " TRUE_LINKS,
    [VIOLATION_PARENT] = "SELECT i.ino FROM inode i JOIN entry e ON e.ino = i.ino"
        " WHERE " IS_DIRECTORY("i") " AND i.parent <> e.dir",
    [VIOLATION_EXTENT_WITHOUT_OBJECT] = "SELECT DISTINCT ino FROM extent WHERE " NO_OBJECT("extent.object"),
    [VIOLATION_OBJECT_WITHOUT_FILE] =
        "SELECT DISTINCT ino FROM object WHERE kind <> " OBJECT_PACK " AND " NO_INODE("object.ino")
        " UNION SELECT ino FROM packed WHERE " NO_INODE("packed.ino"),
    [VIOLATION_MISSING_PACK] = "SELECT ino FROM packed WHERE " NO_OBJECT("packed.pack"),
    [VIOLATION_PACKED_AND_EXTENT] = "SELECT ino FROM packed WHERE ino IN (SELECT ino FROM extent)",
    [VIOLATION_VERSION_WITHOUT_FILE] = "SELECT ino FROM version WHERE " NO_INODE("version.file"),
    [VIOLATION_NO_FIRST_EXTENT] = "SELECT ino FROM inode i WHERE " IS_REGULAR("i") " AND size > 0"
        " AND NOT EXISTS(SELECT 1 FROM extent e WHERE e.ino = i.ino AND e.start = 0)"
        " AND NOT EXISTS(SELECT 1 FROM packed p WHERE p.ino = i.ino)",
    [VIOLATION_NO_REPLICA] = "SELECT DISTINCT ino FROM object o WHERE size > 0 AND NOT EXISTS("
        "SELECT 1 FROM replica r WHERE r.object = o.id AND r.state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED "))"
        " AND EXISTS(SELECT 1 FROM inode i WHERE i.ino = o.ino AND (nlink > 0 OR trashed <> 0))",
    [VIOLATION_QUOTA_COUNT] = "SELECT dir FROM quota",
};
/* clang-format on */

GArray *invariants_search(Store *store, Violation violation)
{
    g_assert(violation < VIOLATION_COUNT);
    return store_collect(store, searches[violation]);
}

void invariants_remove_dangling_names(Store *store, uint64_t dir)
{
    store_run(store, "DELETE FROM entry WHERE dir = ?1 AND " DANGLING, INT(dir));
}

void invariants_recount_links(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE inode AS i SET nlink = " TRUE_LINKS " WHERE ino = ?1", INT(ino));
}

void invariants_reset_parent(Store *store, uint64_t dir)
{
    store_run(store, "UPDATE inode SET parent = (SELECT dir FROM entry WHERE ino = ?1) WHERE ino = ?1",
              INT(dir));
}
