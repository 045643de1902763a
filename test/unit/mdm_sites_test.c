/* What the manager makes of a site that has home directories, of links, and of changes to sites. */
#include "mdm/sites/sites.h"
#include "test/unit/mdm_support.h"

static void report_in(Sites *sites, uint32_t id, const char *name)
{
    Atlas__SiteReport *report = NEW(SiteReport, site_report, .state = ATLAS__SITE_STATE__UP, .boot = 1,
                                    .rpc_address = (char *)"", .problem = (char *)"");
    sites_take_report(sites, &(SiteRow){.id = id, .name = name}, 0, report, arena);
}

static void test_a_site_with_homes_is_metered_and_is_never_lost_through_silence(void **state G_GNUC_UNUSED)
{
    manager->settings = keep_for_ever(settings_load(manager->catalog, NULL));
    Atlas__Settings *request = MESSAGE_NEW(arena, settings);
    MESSAGE_APPEND(arena, request, settings,
                   NEW(Setting, setting, .key = (char *)"repair_after", .value = (char *)"0"));
    assert_true(settings_change(manager->settings, request, MESSAGE_NEW(arena, settings), arena, NULL));
    Store *store = catalog_begin_read(manager->catalog);
    Sites *sites = keep_for_ever(sites_load(manager, store));
    assert_true(catalog_end_read(manager->catalog, store, NULL));
    report_in(sites, 1, "office");
    report_in(sites, 2, "hut");
    sites_note_homes(sites, 2, true);
    assert_true(sites_is_up(sites, 1) && sites_is_up(sites, 2));

    for (uint32_t id = 1; id <= 2; id++) {
        const Atlas__SiteStatus *site = sites_get(sites, id, arena);
        Atlas__SiteOrders *orders = MESSAGE_NEW(arena, site_orders);
        sites_give_orders(sites, site->name, site->report, orders, arena);
        assert_int_equal(site->metered, id == 2);
        assert_int_equal(orders->metered, id == 2);
        assert_int_equal(orders->n_metered_sites, id == 1);
        sites_shut_out(sites, site->name);
    }
    assert_int_equal(sites_standing(sites, 1), STANDING_LOST);
    assert_int_equal(sites_standing(sites, 2), STANDING_AWAY);
    sites_note_homes(sites, 2, false);
    assert_int_equal(sites_standing(sites, 2), STANDING_LOST);
}

static Sites *three_sites(void)
{
    Store *store = catalog_begin_read(manager->catalog);
    Sites *sites = keep_for_ever(sites_load(manager, store));
    assert_true(catalog_end_read(manager->catalog, store, NULL));
    report_in(sites, 1, "a");
    report_in(sites, 2, "b");
    report_in(sites, 3, "c");
    return sites;
}

static const Atlas__Notice *notice_for(Sites *sites, bool only_changed, uint64_t *told)
{
    Atlas__Notice *notice = MESSAGE_NEW(arena, notice);
    sites_fill_notice(sites, only_changed, told, notice, arena);
    return notice;
}

static void test_a_notice_lists_only_the_sites_that_have_changed(void **state G_GNUC_UNUSED)
{
    Sites *sites = three_sites();
    uint64_t told = 0;
    assert_int_equal(notice_for(sites, false, &told)->n_sites, 3);
    report_in(sites, 1, "a");
    assert_int_equal(notice_for(sites, true, &told)->n_sites, 0);

    sites_add_backlog(sites, 2, 100);
    sites_shut_out(sites, "c");
    sites_add_backlog(sites, 2, 100);
    const Atlas__Notice *notice = notice_for(sites, true, &told);
    assert_true(notice->only_changed_sites);
    assert_int_equal(notice->n_sites, 2);
    assert_int_equal(notice->sites[0]->id, 2);
    assert_int_equal(notice->sites[1]->state, ATLAS__SITE_STATE__SILENT);
    assert_int_equal(notice_for(sites, true, &told)->n_sites, 0);

    notice = notice_for(sites, false, &told);
    assert_false(notice->only_changed_sites);
    assert_int_equal(notice->n_sites, 3);
}

static void report_link(Sites *sites, const char *to, const char *from, double rate, uint32_t age_s)
{
    Atlas__SiteLink *link =
        NEW(SiteLink, site_link, .site = (char *)from, .receive_rate = rate, .age_s = age_s);
    link_table_hear_site(sites, to, &link, 1);
}

static void test_each_direction_of_a_pair_has_its_own_rate(void **state G_GNUC_UNUSED)
{
    Sites *sites = three_sites();
    Position a = {.site = 1};
    report_link(sites, "b", "a", 100, 0);
    assert_true(link_table_get(sites, a, LINK_SEND, 2).rate == 100);
    assert_true(link_table_get(sites, a, LINK_RECEIVE, 2).rate == 100);
    report_link(sites, "a", "b", 900, 0);
    report_link(sites, "a", "b", 5, 60);
    assert_true(link_table_get(sites, a, LINK_SEND, 2).rate == 100);
    assert_true(link_table_get(sites, a, LINK_RECEIVE, 2).rate == 900);
    assert_int_equal(link_table_get(sites, a, LINK_SEND, 1).origin, LINK_LOCAL);

    report_link(sites, "c", "a", NAN, 0);
    report_link(sites, "c", "a", -1, 0);
    report_link(sites, "c", "a", 100, 2 * 24 * 3600);
    report_link(sites, "c", "nobody", 100, 0);
    assert_int_equal(link_table_get(sites, a, LINK_SEND, 3).origin, LINK_GUESSED);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MANAGER_TEST(test_a_site_with_homes_is_metered_and_is_never_lost_through_silence),
        MANAGER_TEST(test_a_notice_lists_only_the_sites_that_have_changed),
        MANAGER_TEST(test_each_direction_of_a_pair_has_its_own_rate),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
