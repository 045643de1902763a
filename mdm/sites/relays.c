/* Choosing the relay of a site that dials out. The choice follows from the site's own report, which names the
 * relay that it has, so the manager stores nothing and a restart moves nobody. */
#include "mdm/sites/site_record.h"

#include "base/locks.h"

static bool may_relay(const Site *site)
{
    return site && site->report->can_relay && !site_is_metered(site) && !site->shut_out &&
           site->mode != SITE_REMOVED;
}

bool relay_is_fit(const Sites *sites, const Site *site)
{
    assert_locked(&sites->lock);
    if (!may_relay(site))
        return false;
    bool awaited = !site->contact.confirmed && clock_now_us() - sites->started_us < SITES_START_US;
    return awaited || site_state_answers(site->state);
}

const Site *relay_choose(Sites *sites, const char *name, const Atlas__SiteReport *report)
{
    const Site *present = site_by_name(sites, report->relay);
    if (relay_is_fit(sites, present) && !*report->relay_problem)
        return present;
    /* The search starts after the present relay, so that a site which cannot attach tries each in turn. With
     * none, it starts at a place that spreads the sites over the relays. */
    guint start = 0;
    if (!g_ptr_array_find(sites->all, present, &start))
        start = g_str_hash(name) % MAX(sites->all->len, 1);
    for (guint step = 1; step <= sites->all->len; step++) {
        const Site *site = sites->all->pdata[(start + step) % sites->all->len];
        if (may_relay(site) && site_state_answers(site->state) && !g_str_equal(site->name, name))
            return site;
    }
    /* One that is silent may still relay, or be back soon. */
    return may_relay(present) ? present : NULL;
}
