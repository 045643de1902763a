/* Each change of a replica's state applies to rows in the states that it names, and leaves all others alone.
 */
#include "base/io.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"

#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define LIVE REPLICA_STATE_LIVE
#define COPYING REPLICA_STATE_COPYING
#define RETIRED REPLICA_STATE_RETIRED
#define DOOMED REPLICA_STATE_DOOMED
#define STALE REPLICA_STATE_STALE
#define DAMAGED REPLICA_STATE_DAMAGED
#define ABSENT REPLICA_STATE_ABSENT

enum {
    FILE_INO = 10,
    OBJECT = 11,
    SITE = 1,
    STATE_COUNT = ABSENT
};

/* A catalog with one file, whose object has no replica yet. A test runs inside one transaction. */
typedef struct {
    char *directory;
    Store *store;
} Fixture;

static int set_up(void **state)
{
    Fixture *fixture = *state = g_new0(Fixture, 1);
    fixture->directory = g_dir_make_tmp("atlas-replicas-XXXXXX", NULL);
    g_autofree char *path = g_build_filename(fixture->directory, "catalog.db", NULL);
    int format = 0;
    fixture->store = store_open_writer(path, true, CATALOG_FORMAT, &format, NULL);
    assert_non_null(fixture->store);
    assert_true(schema_prepare(fixture->store, format, "test", NULL));
    store_begin(fixture->store);
    assert_true(
        objects_add_extent(fixture->store, FILE_INO, 0, &(Location){.object = OBJECT, .generation = 1}, 5));
    return 0;
}

static int tear_down(void **state)
{
    Fixture *fixture = *state;
    bool committed = store_commit(fixture->store, false, NULL);
    store_close(fixture->store);
    io_remove_tree(AT_FDCWD, fixture->directory);
    g_free(fixture->directory);
    g_free(fixture);
    return !committed;
}

static Store *store_of(void **state)
{
    return ((Fixture *)*state)->store;
}

/* The replica that add_one_of_each() puts in this state. */
static ReplicaId one(ReplicaState state)
{
    return (ReplicaId){OBJECT, 100 + state};
}

/* Replaces the object's replicas by one in each state, each on a site of its own. */
static void add_one_of_each(Store *store)
{
    replicas_delete_of_object(store, OBJECT);
    for (ReplicaState state = LIVE; state < ABSENT; state++) {
        ReplicaState first = state == STALE ? LIVE : state == DOOMED ? RETIRED : state;
        replica_add(store, &(NewReplica){.id = one(state), .site = SITE + state}, first);
        assert_true(first == state || replica_transition(store, one(state), first, state));
    }
}

/* Takes what has become of the live, copying, retired, doomed, stale and damaged one. */
#define assert_states(store, ...)                      \
    for (ReplicaState was = LIVE; was < ABSENT; was++) \
    assert_int_equal(replica_state(store, one(was)), ((ReplicaState[STATE_COUNT]){__VA_ARGS__})[was])

static void test_sql_spells_the_states_as_the_enum_does(void **state)
{
    (void)state;
    assert_string_equal(
        REPLICA_LIVE REPLICA_COPYING REPLICA_RETIRED REPLICA_DOOMED REPLICA_STALE REPLICA_DAMAGED,
        ((char[]){'0' + LIVE, '0' + COPYING, '0' + RETIRED, '0' + DOOMED, '0' + STALE, '0' + DAMAGED, 0}));
}

static void test_no_file_that_may_be_in_use_is_doomed_and_none_returns_from_it(void **state)
{
    (void)state;
    for (ReplicaState other = LIVE; other <= ABSENT; other++) {
        assert_false(replica_may_transition(DOOMED, other));
        assert_int_equal(replica_may_transition(other, DOOMED), other == RETIRED || other == COPYING);
        assert_int_equal(replica_may_transition(other, COPYING), other == ABSENT);
    }
}

static void test_a_transition_changes_only_a_row_in_the_state_that_it_names(void **state)
{
    Store *store = store_of(state);
    for (ReplicaState from = LIVE; from < ABSENT; from++)
        for (ReplicaState to = LIVE; to < ABSENT; to++) {
            if (!replica_may_transition(from, to))
                continue;
            add_one_of_each(store);
            for (ReplicaState was = LIVE; was <= ABSENT; was++) {
                assert_int_equal(replica_transition(store, one(was), from, to), was == from);
                assert_int_equal(replica_state(store, one(was)), was == from ? to : was);
            }
        }
}

static void test_a_copy_is_finished_or_doomed_only_while_it_is_under_way(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    for (ReplicaState was = LIVE; was <= ABSENT; was++)
        assert_int_equal(replica_finish_copy(store, one(was), 7), was == COPYING);
    assert_states(store, LIVE, LIVE, RETIRED, DOOMED, STALE, DAMAGED);

    add_one_of_each(store);
    add_one_of_each(store);
    replicas_doom_copies(store);
    assert_states(store, LIVE, DOOMED, RETIRED, DOOMED, STALE, DAMAGED);
}

static void test_spent_replicas_are_kept_while_there_is_no_live_one(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    assert_true(replica_withdraw(store, one(LIVE), DAMAGED, 1));
    replicas_retire_spent(store, OBJECT);
    assert_states(store, DAMAGED, COPYING, RETIRED, DOOMED, STALE, DAMAGED);
    assert_true(replica_finish_copy(store, one(COPYING), 7));
    replicas_retire_spent(store, OBJECT);
    assert_states(store, RETIRED, LIVE, RETIRED, DOOMED, RETIRED, RETIRED);
}

static void test_a_write_leaves_one_live_replica(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    replica_revive(store, one(DOOMED));
    replica_revive(store, one(COPYING));
    replica_revive(store, one(RETIRED));
    replicas_outdate_others(store, one(RETIRED));
    assert_states(store, STALE, COPYING, LIVE, DOOMED, STALE, RETIRED);
}

static void test_a_damaged_replica_heals_only_at_its_generation_and_without_lost_writes(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    assert_true(replica_withdraw(store, one(LIVE), DAMAGED, 4));
    assert_false(replica_heal(store, one(LIVE), 5));
    assert_true(replica_heal(store, one(LIVE), 4));

    assert_true(replica_withdraw(store, one(LIVE), DAMAGED, 4));
    assert_false(replica_has_lost_writes(store, one(LIVE)));
    assert_true(replica_mark_lost_writes(store, one(LIVE)));
    assert_false(replica_mark_lost_writes(store, one(LIVE)));
    assert_true(replica_has_lost_writes(store, one(LIVE)));
    assert_false(replica_heal(store, one(LIVE), 4));
}

static void test_a_deleted_file_keeps_the_replica_that_is_open(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    HoldId hold = {.session = 1, .handle = 1};
    hold_put(store, hold, &(Attr){.ino = FILE_INO, .location = {.object = OBJECT, .tag = one(LIVE).tag}},
             false);
    objects_detach(store, FILE_INO);
    assert_states(store, RETIRED, COPYING, RETIRED, DOOMED, RETIRED, RETIRED);
    replicas_doom_unheld(store);
    assert_states(store, RETIRED, COPYING, DOOMED, DOOMED, DOOMED, DOOMED);
    hold_release(store, hold);
    replicas_doom_unheld(store);
    assert_int_equal(replica_state(store, one(LIVE)), DOOMED);
}

static void test_a_file_that_is_not_ours_is_never_doomed(void **state)
{
    Store *store = store_of(state);
    NewReplica borrowed = {.id = {OBJECT, 1}, .site = SITE, .path = bytes_of("a"), .borrowed = true};
    NewReplica replaced = {.id = {OBJECT, 2}, .site = SITE, .path = bytes_of("b")};
    NewReplica successor = {.id = {OBJECT + 1, 3}, .site = SITE, .path = bytes_of("b")};
    NewReplica disowned = {.id = {OBJECT, 4}, .site = SITE, .path = bytes_of("c")};
    replica_add(store, &borrowed, RETIRED);
    replica_add(store, &replaced, RETIRED);
    replica_add(store, &successor, LIVE);
    replica_add(store, &disowned, RETIRED);
    replicas_doom_unheld(store);
    assert_int_equal(replica_state(store, borrowed.id), ABSENT);
    assert_int_equal(replica_state(store, replaced.id), ABSENT);
    assert_int_equal(replica_state(store, successor.id), LIVE);
    assert_int_equal(replica_state(store, disowned.id), DOOMED);
    replicas_disown_at(store, SITE, disowned.path);
    replicas_doom_unheld(store);
    assert_false(replicas_any_at(store, SITE, disowned.path));
}

static void test_recovery_takes_what_the_sites_have(void **state)
{
    Store *store = store_of(state);
    add_one_of_each(store);
    replicas_reset_after_restore(store);
    assert_states(store, LIVE, ABSENT, ABSENT, ABSENT, ABSENT, DAMAGED);
    replicas_demote(store, OBJECT);
    replica_record_found(store, &(NewReplica){.id = one(DAMAGED), .site = SITE + DAMAGED, .generation = 2});
    replica_record_found(store, &(NewReplica){.id = one(COPYING), .site = SITE + COPYING, .generation = 2});
    assert_states(store, STALE, LIVE, ABSENT, ABSENT, ABSENT, LIVE);
    g_autoptr(GArray) files = replicas_mark_missing(store, SITE + LIVE);
    assert_int_equal(files->len, 1);
    assert_int_equal(g_array_index(files, uint64_t, 0), FILE_INO);
    assert_states(store, DAMAGED, LIVE, ABSENT, ABSENT, ABSENT, LIVE);
}

#define CATALOG_TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_sql_spells_the_states_as_the_enum_does),
        cmocka_unit_test(test_no_file_that_may_be_in_use_is_doomed_and_none_returns_from_it),
        CATALOG_TEST(test_a_transition_changes_only_a_row_in_the_state_that_it_names),
        CATALOG_TEST(test_a_copy_is_finished_or_doomed_only_while_it_is_under_way),
        CATALOG_TEST(test_spent_replicas_are_kept_while_there_is_no_live_one),
        CATALOG_TEST(test_a_write_leaves_one_live_replica),
        CATALOG_TEST(test_a_damaged_replica_heals_only_at_its_generation_and_without_lost_writes),
        CATALOG_TEST(test_a_deleted_file_keeps_the_replica_that_is_open),
        CATALOG_TEST(test_a_file_that_is_not_ours_is_never_doomed),
        CATALOG_TEST(test_recovery_takes_what_the_sites_have),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
