#include "station/state.h"

Home *state_home(const Station *station, uint64_t dir)
{
    assert_locked(&station->lock);
    FOR_EACH_HOME (station)
        if (home->dir == dir)
            return home;
    return NULL;
}

bool state_any_home(const Station *station, HomeState state)
{
    assert_locked(&station->lock);
    FOR_EACH_HOME (station)
        if (home->state == state)
            return true;
    return false;
}

void state_report(Station *station, Problem problem, const char *message)
{
    assert_locked(&station->lock);
    if (g_strcmp0(station->problems[problem], message) == 0)
        return;
    if (message)
        g_warning("%s", message);
    g_free(station->problems[problem]);
    station->problems[problem] = g_strdup(message);
    g_cond_broadcast(&station->changed);
}

bool state_wait(Station *station, int64_t deadline_us)
{
    return g_cond_wait_until(&station->changed, &station->lock, deadline_us);
}
