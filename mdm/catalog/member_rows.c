#include "mdm/catalog/member_rows.h"

#include "base/credentials.h"
#include "base/error.h"
#include "base/revocations.h"

static void note_sites_as_members(Store *store)
{
    store_run(store, "INSERT INTO member SELECT name, ?1, 0 FROM site WHERE true ON CONFLICT DO NOTHING",
              TEXT(role_name(ROLE_SITE)));
}

bool member_rows_add(Store *store, const char *name, const char *role, GError **error)
{
    note_sites_as_members(store);
    store_run(store, "INSERT INTO member VALUES(?1, ?2, 0)" UNLESS_TAKEN, TEXT(name), TEXT(role));
    g_autoptr(Rows) rows = store_select(store, "SELECT role FROM member WHERE name = ?1", TEXT(name));
    return !rows_next(rows) || g_str_equal(rows_text(rows, 0), role) ||
           fail(error, EEXIST, "the name '%s' already has the role %s", name, rows_text(rows, 0));
}

bool member_rows_revoke(Store *store, const char *name, uint32_t epoch, GError **error)
{
    note_sites_as_members(store);
    return store_change(store, "UPDATE member SET revoked = GREATEST(revoked, ?2) WHERE name = ?1",
                        TEXT(name), INT(epoch)) ||
           fail(error, ENOENT, "nobody named '%s' has been invited", name);
}

void member_rows_load_revocations(Store *store)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT name, revoked FROM member WHERE revoked <> 0");
    while (rows_next(rows))
        revocations_note(rows_text(rows, 0), rows_u32(rows, 1));
}
