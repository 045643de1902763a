/* Batches: each operation is applied once, and one that a client sends too late loses nobody's file. */
#include "test/unit/mdm_support.h"

enum {
    SESSION = 7,
    FILE_COUNT = 40
};

static Atlas__Op *numbered(uint64_t seq, Atlas__Op *op)
{
    op->seq = seq;
    return op;
}

static Atlas__Op *delegated(Atlas__Op *op)
{
    op->delegated = true;
    return op;
}

static Atlas__Expected *expect(Attr attr)
{
    return NEW(Expected, expected, .ino = attr.ino, .ctime_ns = attr.ctime_ns);
}

/* What lost+found has of a file that was to be called `name`. */
static Attr kept(uint64_t ino, const char *name)
{
    g_autofree char *label = g_strdup_printf("%" G_GUINT64_FORMAT "-%s", ino, name);
    return look_up(look_up(ROOT_INO, "lost+found").ino, label);
}

static void test_a_batch_that_is_sent_again_gets_the_same_reply(void **state)
{
    (void)state;
    Atlas__Op *ops[] = {numbered(1, make_op(ROOT_INO, "a", S_IFREG)),
                        numbered(2, rename_op(ROOT_INO, "a", ROOT_INO, "b")),
                        numbered(3, unlink_op(ROOT_INO, "c", false)), NULL};
    const Atlas__BatchReply *first = commit_ops(SESSION, ops);
    assert_int_equal(first->results[2]->code, ENOENT);
    uint64_t later = make(ROOT_INO, "c", S_IFREG);
    assert_true(bytes_equal(message_bytes(arena, commit_ops(SESSION, ops)), message_bytes(arena, first)));
    assert_int_equal(look_up(ROOT_INO, "b").ino, first->results[0]->ino);
    assert_int_equal(look_up(ROOT_INO, "c").ino, later);
}

static void test_a_longer_batch_applies_only_what_is_new_to_its_session(void **state)
{
    (void)state;
    Atlas__Op *first = numbered(5, make_op(ROOT_INO, "a", S_IFREG));
    COMMIT(SESSION, first);
    run_op(unlink_op(ROOT_INO, "a", false));
    assert_int_equal(COMMIT(SESSION, first, numbered(9, make_op(ROOT_INO, "b", S_IFREG)))->committed_seq, 9);
    assert_int_equal(look_up(ROOT_INO, "a").ino, 0);
    assert_int_not_equal(look_up(ROOT_INO, "b").ino, 0);
    COMMIT(SESSION + 1, first);
    assert_int_not_equal(look_up(ROOT_INO, "a").ino, 0);
}

static void test_a_failure_does_not_stop_the_operations_after_it(void **state)
{
    (void)state;
    const Atlas__BatchReply *reply =
        COMMIT(SESSION, make_op(ROOT_INO, "a", S_IFDIR), make_op(ROOT_INO, "a", S_IFDIR),
               make_op(ROOT_INO, "b/c", S_IFDIR), make_op(ROOT_INO, "d", S_IFDIR));
    const int codes[] = {0, EEXIST, EINVAL, 0};
    assert_int_equal(reply->n_results, G_N_ELEMENTS(codes));
    for (size_t i = 0; i < G_N_ELEMENTS(codes); i++)
        assert_int_equal(reply->results[i]->code, codes[i]);
    assert_int_equal(look_up(ROOT_INO, "a").ino, reply->results[0]->ino);
}

static void test_a_client_is_told_when_the_catalog_lacks_what_it_answered(void **state)
{
    (void)state;
    COMMIT(SESSION, numbered(1, make_op(ROOT_INO, "a", S_IFREG)));
    for (uint64_t missing = 0; missing < 2; missing++) {
        uint64_t answered = missing ? 10 : 1;
        Atlas__Batch *batch =
            NEW(Batch, batch, .session = SESSION, .answered_seq = answered, .changed_seq = answered);
        MESSAGE_APPEND(arena, batch, ops, numbered(answered + 1, make_op(ROOT_INO, "b", S_IFREG)));
        const Atlas__BatchReply *reply = call_manager(handle_commit, batch, MESSAGE_NEW(arena, batch_reply));
        assert_int_equal(reply->lost_changes, missing);
    }
}

static void test_a_late_file_whose_name_is_taken_is_kept(void **state)
{
    (void)state;
    uint64_t winner = make(ROOT_INO, "a", S_IFREG);
    const Atlas__Result *result = COMMIT(SESSION, delegated(make_op(ROOT_INO, "a", S_IFREG)))->results[0];
    assert_int_equal(result->code, ESTALE);
    assert_int_equal(look_up(ROOT_INO, "a").ino, winner);
    assert_int_equal(kept(result->ino, "a").ino, result->ino);
}

static void test_a_late_file_whose_directory_is_gone_is_kept(void **state)
{
    (void)state;
    uint64_t dir = make(ROOT_INO, "dir", S_IFDIR);
    run_op(unlink_op(ROOT_INO, "dir", true));
    uint64_t ino = COMMIT(SESSION, delegated(make_op(dir, "a", S_IFREG)))->results[0]->ino;
    assert_int_equal(kept(ino, "a").nlink, 1);
}

static void test_a_late_removal_spares_a_file_that_was_replaced_or_changed(void **state)
{
    (void)state;
    make(ROOT_INO, "a", S_IFREG);
    Atlas__Op *removal = delegated(unlink_op(ROOT_INO, "a", false));
    removal->unlink->expected = expect(look_up(ROOT_INO, "a"));
    run_op(unlink_op(ROOT_INO, "a", false));
    uint64_t ino = make(ROOT_INO, "a", S_IFREG);
    assert_int_equal(COMMIT(SESSION, removal)->results[0]->code, ESTALE);

    removal->unlink->expected = expect(look_up(ROOT_INO, "a"));
    Atlas__Op *chmod =
        NEW_OP(SET_ATTR, SetAttr, set_attr, .ino = ino, .fields = ATLAS__SET_ATTR__FIELD__MODE);
    chmod->time_ns = removal->unlink->expected->ctime_ns + 1;
    run_op(chmod);
    assert_int_equal(COMMIT(SESSION, removal)->results[0]->code, ESTALE);
    assert_int_equal(look_up(ROOT_INO, "a").ino, ino);

    removal->unlink->expected = expect(look_up(ROOT_INO, "a"));
    assert_int_equal(COMMIT(SESSION, removal)->n_results, 0);
    assert_int_equal(look_up(ROOT_INO, "a").ino, 0);
}

static void test_a_late_rename_does_not_replace_a_file_that_it_never_saw(void **state)
{
    (void)state;
    uint64_t moved = make(ROOT_INO, "a", S_IFREG);
    Atlas__Op *move = delegated(rename_op(ROOT_INO, "a", ROOT_INO, "b"));
    move->rename->expected = expect(look_up(ROOT_INO, "a"));
    move->rename->new_expected = expect((Attr){0});
    uint64_t winner = make(ROOT_INO, "b", S_IFREG);
    assert_int_equal(COMMIT(SESSION, move)->results[0]->code, ESTALE);
    assert_int_equal(look_up(ROOT_INO, "b").ino, winner);
    assert_int_equal(kept(moved, "b").ino, moved);
}

/* The same random operations for any `top`. They make inodes from `first` on, and fill in their places. */
static GPtrArray *make_tree_ops(uint64_t top, uint64_t first, uint64_t dirs[FILE_COUNT],
                                char *names[FILE_COUNT])
{
    GPtrArray *ops = g_ptr_array_new();
    g_rand_set_seed(choices, 1);
    uint64_t last_dir = top;
    for (unsigned i = 0; i < FILE_COUNT; i++) {
        dirs[i] = choose(3) ? last_dir : top;
        names[i] = arena_take(arena, g_strdup_printf("%u", i));
        Atlas__Op *op = delegated(make_op(dirs[i], names[i], choose(4) ? S_IFREG : S_IFDIR | S_ISGID));
        op->make->ino = first + i;
        op->make->gid = choose(1000);
        last_dir = S_ISDIR(op->make->mode) ? op->make->ino : last_dir;
        g_ptr_array_add(ops, op);
        if (!choose(3))
            g_ptr_array_add(
                ops, delegated(NEW_OP(SET_ATTR, SetAttr, set_attr, .ino = first + choose(i + 1),
                                      .fields = ATLAS__SET_ATTR__FIELD__MODE, .mode = choose(ALLPERMS))));
    }
    for (unsigned i = 0; i < ops->len; i++)
        ((Atlas__Op *)ops->pdata[i])->time_ns = 1000 + i;
    g_ptr_array_add(ops, NULL);
    return ops;
}

static void test_files_made_in_bulk_equal_those_made_one_by_one(void **state)
{
    (void)state;
    uint64_t dirs[2][FILE_COUNT];
    char *names[FILE_COUNT];
    for (int bulk = 0; bulk < 2; bulk++) {
        const Atlas__Reservation *ids = call_manager(
            handle_reserve, NEW(ReserveRequest, reserve_request, .session = SESSION, .count = FILE_COUNT),
            MESSAGE_NEW(arena, reservation));
        g_autoptr(GPtrArray) ops =
            make_tree_ops(make(ROOT_INO, bulk ? "bulk" : "single", S_IFDIR), ids->first, dirs[bulk], names);
        if (bulk)
            assert_int_equal(commit_ops(SESSION, (Atlas__Op **)ops->pdata)->n_results, 0);
        for (unsigned i = 0; !bulk && ops->pdata[i]; i++)
            assert_int_equal(COMMIT(SESSION, ops->pdata[i])->n_results, 0);
    }
    for (unsigned i = 0; i < FILE_COUNT; i++) {
        Attr single = look_up(dirs[0][i], names[i]), bulk = look_up(dirs[1][i], names[i]);
        assert_true(single.ino && bulk.ino);
        single.ino = bulk.ino;
        single.parent = single.parent ? dirs[1][i] : 0;
        assert_true(bytes_equal(message_bytes(arena, attr_to_wire(&single, arena)),
                                message_bytes(arena, attr_to_wire(&bulk, arena))));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MANAGER_TEST(test_a_batch_that_is_sent_again_gets_the_same_reply),
        MANAGER_TEST(test_a_longer_batch_applies_only_what_is_new_to_its_session),
        MANAGER_TEST(test_a_failure_does_not_stop_the_operations_after_it),
        MANAGER_TEST(test_a_client_is_told_when_the_catalog_lacks_what_it_answered),
        MANAGER_TEST(test_a_late_file_whose_name_is_taken_is_kept),
        MANAGER_TEST(test_a_late_file_whose_directory_is_gone_is_kept),
        MANAGER_TEST(test_a_late_removal_spares_a_file_that_was_replaced_or_changed),
        MANAGER_TEST(test_a_late_rename_does_not_replace_a_file_that_it_never_saw),
        MANAGER_TEST(test_files_made_in_bulk_equal_those_made_one_by_one),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
