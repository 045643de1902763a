/* NFSv4's access control lists, and lists that are damaged. test_adoption.py checks POSIX's against the
 * kernel. */
#include "base/acl.h"

#include <glib.h>
#include <linux/nfs4.h>
#include <sys/stat.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define ALLOW NFS4_ACE_ACCESS_ALLOWED_ACE_TYPE
#define DENY NFS4_ACE_ACCESS_DENIED_ACE_TYPE
#define READ NFS4_ACE_READ_DATA
#define WRITE NFS4_ACE_WRITE_DATA
#define ALL (READ | WRITE | NFS4_ACE_EXECUTE)
#define FOR_NEW_FILES (NFS4_ACE_FILE_INHERIT_ACE | NFS4_ACE_INHERIT_ONLY_ACE)

typedef struct {
    uint32_t type, flags, mask;
    const char *who;
} Entry;

static void add_number(GByteArray *list, uint32_t number)
{
    g_byte_array_append(list, (const guint8 *)&(uint32_t){GUINT32_TO_BE(number)}, sizeof(number));
}

static GByteArray *encode(const Entry *entries)
{
    GByteArray *list = g_byte_array_new();
    uint32_t count = 0;
    while (entries[count].who)
        count++;
    add_number(list, count);
    for (const Entry *entry = entries; entry->who; entry++) {
        guint length = (guint)strlen(entry->who);
        add_number(list, entry->type);
        add_number(list, entry->flags);
        add_number(list, entry->mask);
        add_number(list, length);
        g_byte_array_append(list, (const guint8 *)entry->who, length);
        g_byte_array_append(list, (const guint8[4]){0}, -length % 4);
    }
    return list;
}

static void test_a_class_keeps_what_all_of_it_had(void **state G_GNUC_UNUSED)
{
    static const struct {
        uint32_t mode, narrowed;
        Entry entries[5];
    } cases[] = {
        {0644, 0644, {{ALLOW, 0, ALL, "OWNER@"}, {ALLOW, 0, READ, "GROUP@"}, {ALLOW, 0, READ, "EVERYONE@"}}},
        {0660, 0600, {{ALLOW, 0, ALL, "OWNER@"}, {ALLOW, 0, ALL, "1001"}, {ALLOW, 0, 0, "GROUP@"}}},
        {0666, 0644, {{DENY, 0, WRITE, "1001"}, {ALLOW, 0, ALL, "EVERYONE@"}}},
        {0604, 0604, {{DENY, 0, ALL, "GROUP@"}, {ALLOW, 0, READ, "EVERYONE@"}}},
        {0044, 0044, {{DENY, 0, ALL, "OWNER@"}, {ALLOW, 0, READ, "EVERYONE@"}, {DENY, 0, ALL, "1001"}}},
        {S_IFDIR | 0755, S_IFDIR | 0755, {{ALLOW, 0, ALL, "EVERYONE@"}}},
        {S_IFDIR | 0755,
         S_IFDIR | 0750,
         {{ALLOW, 0, ALL, "EVERYONE@"}, {ALLOW, FOR_NEW_FILES, READ, "GROUP@"}}},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GByteArray) list = encode(cases[i].entries);
        assert_int_equal(acl_narrow_mode(cases[i].mode, 0, "system.nfs4_acl", list->data, list->len),
                         cases[i].narrowed);
    }
}

static void test_a_list_that_is_cut_short_leaves_only_the_owner(void **state G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) list =
        encode((Entry[]){{ALLOW, 0, ALL, "EVERYONE@"}, {ALLOW, 0, ALL, "1001"}, {0}});
    for (size_t size = 0; size < list->len; size++) {
        g_autofree uint8_t *part = g_memdup2(list->data, size);
        assert_int_equal(acl_narrow_mode(02777, 0, "system.nfs4_acl", part, size), 02700);
        assert_int_equal(acl_narrow_mode(02777, 0, "system.posix_acl_access", part, size), 02700);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_class_keeps_what_all_of_it_had),
        cmocka_unit_test(test_a_list_that_is_cut_short_leaves_only_the_owner),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
