/* What the manager makes of a site that has home directories. */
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

int main(void)
{
    const struct CMUnitTest tests[] = {
        MANAGER_TEST(test_a_site_with_homes_is_metered_and_is_never_lost_through_silence),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
