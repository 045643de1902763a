/* The cache of names, and operations that are carried out in it under an exclusive lease. */
#include "client/session/delegate.h"
#include "test/unit/client_support.h"

#define UNKNOWN UINT64_MAX

enum {
    HOME = 10,
    FILE_INO = 1000
};

static Atlas__Attr *wire_attr(uint64_t ino, uint32_t type)
{
    return attr_to_wire(&(Attr){.ino = ino, .mode = type | 0755, .nlink = S_ISDIR(type) ? 2 : 1}, arena);
}

/* The manager's answer to a lookup of a file, or of a free name if `ino` is 0. */
static void hear(uint64_t ticket, uint64_t dir, const char *name, uint64_t ino, bool leased)
{
    cache_put_found(session->cache, ticket, dir, name,
                    NEW(Found, found, .attr = ino ? wire_attr(ino, S_IFREG) : NULL, .cover = dir,
                        .leases = &dir, .n_leases = leased));
}

static void learn(uint64_t dir, const char *name, uint64_t ino)
{
    hear(cache_ticket(session->cache), dir, name, ino, true);
}

static uint64_t cached(uint64_t dir, const char *name)
{
    Answer answer;
    return cache_look_up(session->cache, dir, name, &answer) ? answer.attr.ino : UNKNOWN;
}

static int64_t recall(uint64_t dir, bool keep_shared)
{
    return cache_recall(session->cache, session->batcher,
                        NEW(Recall, recall, .dir = dir, .keep_shared = keep_shared));
}

static void test_only_what_a_lease_covers_is_cached(void **state)
{
    (void)state;
    hear(cache_ticket(session->cache), HOME, "a", FILE_INO, false);
    assert_int_equal(cached(HOME, "a"), UNKNOWN);
    learn(HOME, "a", FILE_INO);
    learn(HOME, "b", 0);
    assert_int_equal(cached(HOME, "a"), FILE_INO);
    assert_int_equal(cached(HOME, "b"), 0);
    assert_int_equal(cached(HOME, "c"), UNKNOWN);
    cache_extend(session->cache, clock_boot_us());
    assert_int_equal(cached(HOME, "a"), UNKNOWN);
}

static void test_a_reply_that_a_recall_overtook_is_not_cached(void **state)
{
    (void)state;
    uint64_t ticket = cache_ticket(session->cache);
    recall(HOME, false);
    hear(ticket, HOME, "a", FILE_INO, true);
    hear(ticket, HOME + 1, "a", FILE_INO + 1, true);
    assert_int_equal(cached(HOME, "a"), UNKNOWN);
    assert_int_equal(cached(HOME + 1, "a"), FILE_INO + 1);
}

static void test_a_recall_outlasts_what_the_kernel_was_promised(void **state)
{
    (void)state;
    learn(HOME, "a", FILE_INO);
    Answer answer;
    int64_t asked_us = clock_boot_us();
    assert_true(cache_look_up(session->cache, HOME, "a", &answer));
    assert_true(answer.name_valid_us > 0);
    assert_true(recall(HOME, false) >= asked_us + MAX(answer.name_valid_us, answer.attr_valid_us));
    assert_false(cache_get(session->cache, FILE_INO, &answer, NULL));
}

static void test_a_name_is_known_to_be_free_only_after_the_last_page(void **state)
{
    (void)state;
    uint64_t ticket = cache_ticket(session->cache), dir = HOME;
    for (int page = 0; page < 2; page++) {
        Atlas__Listing *listing = NEW(Listing, listing, .dir = wire_attr(HOME, S_IFDIR), .leases = &dir,
                                      .n_leases = 1, .more = !page);
        MESSAGE_APPEND(arena, listing, entries,
                       NEW(Entry, entry, .name = bytes_of(page ? "b" : "a"),
                           .attr = wire_attr((uint64_t)(FILE_INO + page), S_IFREG)));
        assert_true(cache_put_listing(session->cache, ticket, listing, true));
        assert_int_equal(cached(HOME, "c"), page ? 0 : UNKNOWN);
    }
    g_autoptr(GArray) entries = g_array_new(FALSE, FALSE, sizeof(DirEntry));
    assert_true(cache_list(session->cache, HOME, entries, arena));
    assert_int_equal(entries->len, 2);
}

enum {
    DIRS = 12,
    NAMES = 10
};

static char *name_of(unsigned number)
{
    return arena_take(arena, g_strdup_printf("%u", number));
}

/* Another client changes a table of names, after recalls. Replies to lookups are delayed past some of that.
 */
static void test_random_replies_and_recalls_never_leave_a_wrong_answer(void **state)
{
    (void)state;
    uint64_t truth[DIRS][NAMES] = {0};
    struct {
        uint64_t ticket, ino;
        unsigned dir, name;
    } replies[4] = {0};
    unsigned hits = 0;
    for (uint64_t step = 0; step < 5000; step++) {
        unsigned dir = choose(DIRS), name = choose(NAMES), slot = choose(G_N_ELEMENTS(replies));
        if (!choose(10)) {
            recall(HOME + dir, false);
            truth[dir][name] = choose(4) ? FILE_INO + step : 0;
        }
        hear(replies[slot].ticket, HOME + replies[slot].dir, name_of(replies[slot].name), replies[slot].ino,
             true);
        replies[slot].ticket = cache_ticket(session->cache);
        replies[slot].ino = truth[dir][name];
        replies[slot].dir = dir;
        replies[slot].name = name;

        unsigned known = 0;
        for (unsigned i = 0; step % 10 == 0 && i < DIRS * NAMES; i++) {
            uint64_t ino = cached(HOME + i / NAMES, name_of(i % NAMES));
            assert_true(ino == UNKNOWN || ino == truth[i / NAMES][i % NAMES]);
            known += ino == UNKNOWN ? 0 : ino ? 2 : 1;
        }
        assert_true(known <= CACHE_ITEMS);
        hits += known;
    }
    assert_true(hits > 5000);
}

/* Has the manager make the empty directory HOME, with an exclusive lease. */
static void make_home(void)
{
    fake.result.ino = HOME;
    MESSAGE_APPEND(arena, &fake.result, attrs, wire_attr(HOME, S_IFDIR));
    MESSAGE_APPEND(arena, &fake.result, leases, NEW(ExclusiveLease, exclusive_lease, .dir = HOME));
    assert_non_null(batcher_call(session->batcher, make_op(ROOT_INO, "home", S_IFDIR), false, arena, NULL));
    atlas__result__init(&fake.result);
}

static bool do_here(Atlas__Op *op)
{
    return delegate(session, op, NULL, &(Attr){0});
}

static bool make_here(uint64_t dir, const char *name, uint32_t type, uint64_t ino)
{
    Atlas__Op *op = make_op(dir, name, type);
    op->make->ino = ino;
    return do_here(op);
}

static void test_random_changes_are_made_here_just_when_they_must_succeed(void **state)
{
    (void)state;
    make_home();
    uint64_t truth[NAMES] = {0};
    uint64_t queued = batcher_last_seq(session->batcher);
    for (uint64_t step = 0; step < 300; step++) {
        unsigned from = choose(NAMES), to = choose(NAMES), action = choose(4);
        bool done = false;
        if (action < 2) {
            done = make_here(HOME, name_of(from), S_IFREG, FILE_INO + step);
            assert_int_equal(done, !truth[from]);
            truth[from] = done ? FILE_INO + step : truth[from];
        } else if (action == 2) {
            done = do_here(unlink_op(HOME, name_of(from), false));
            assert_int_equal(done, truth[from] != 0);
            truth[from] = 0;
        } else {
            done = do_here(rename_op(HOME, name_of(from), HOME, name_of(to)));
            assert_int_equal(done, truth[from] && from != to);
            truth[to] = done ? truth[from] : truth[to];
            truth[from] = done ? 0 : truth[from];
        }
        queued += done;
        for (unsigned name = 0; name < NAMES; name++)
            assert_int_equal(cached(HOME, name_of(name)), truth[name]);
    }
    assert_int_equal(batcher_last_seq(session->batcher), queued);
    send_all();
}

static void test_what_only_the_manager_can_judge_is_left_to_it(void **state)
{
    (void)state;
    const uint64_t inner = HOME + 1;
    make_home();
    assert_true(make_here(HOME, "inner", S_IFDIR, inner));
    assert_true(make_here(inner, "file", S_IFREG, FILE_INO));
    assert_false(do_here(unlink_op(HOME, "inner", true)));
    assert_false(do_here(rename_op(HOME, "inner", inner, "loop")));
    /* Of a file with two names, the cache does not know where the other is. */
    assert_true(do_here(NEW_OP(LINK, Link, link, .ino = FILE_INO, .dir = HOME, .name = bytes_of("link"))));
    assert_false(do_here(unlink_op(inner, "file", false)));
    send_all();
}

static void test_a_lease_that_is_made_shared_still_answers_but_changes_nothing(void **state)
{
    (void)state;
    make_home();
    assert_true(make_here(HOME, "a", S_IFREG, FILE_INO));
    recall(HOME, true);
    assert_int_equal(cached(HOME, "a"), FILE_INO);
    assert_false(make_here(HOME, "b", S_IFREG, FILE_INO + 1));
}

static void test_a_lease_that_was_recalled_before_its_grant_arrived_is_not_used(void **state)
{
    (void)state;
    Atlas__Op *op = make_op(ROOT_INO, "home", S_IFDIR);
    batcher_post(session->batcher, op);
    Atlas__Result *result = NEW(Result, result, .seq = op->seq, .ino = HOME);
    MESSAGE_APPEND(arena, result, attrs, wire_attr(HOME, S_IFDIR));
    MESSAGE_APPEND(arena, result, leases, NEW(ExclusiveLease, exclusive_lease, .dir = HOME));
    recall(HOME, false);
    cache_apply(session->cache, session->batcher, op, result);
    assert_false(make_here(HOME, "a", S_IFREG, FILE_INO));
}

static void test_a_change_that_the_manager_turns_down_late_leaves_the_cache(void **state)
{
    (void)state;
    make_home();
    fake.codes[0] = ESTALE;
    assert_true(make_here(HOME, "a", S_IFREG, FILE_INO));
    send_all();
    assert_int_equal(cached(HOME, "a"), UNKNOWN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SESSION_TEST(test_only_what_a_lease_covers_is_cached),
        SESSION_TEST(test_a_reply_that_a_recall_overtook_is_not_cached),
        SESSION_TEST(test_a_recall_outlasts_what_the_kernel_was_promised),
        SESSION_TEST(test_a_name_is_known_to_be_free_only_after_the_last_page),
        SESSION_TEST(test_random_replies_and_recalls_never_leave_a_wrong_answer),
        SESSION_TEST(test_random_changes_are_made_here_just_when_they_must_succeed),
        SESSION_TEST(test_what_only_the_manager_can_judge_is_left_to_it),
        SESSION_TEST(test_a_lease_that_is_made_shared_still_answers_but_changes_nothing),
        SESSION_TEST(test_a_lease_that_was_recalled_before_its_grant_arrived_is_not_used),
        SESSION_TEST(test_a_change_that_the_manager_turns_down_late_leaves_the_cache),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
