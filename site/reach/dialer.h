/* The part of an agent that dials out. It stays attached to the relay that the manager names, and picks up
 * the calls that arrive there (site/reach/relay.h). Thread-safe, and none of these waits. */
#pragma once

#include "rmm/monitor.h"
#include "site/reach/listener.h"

typedef struct Dialer Dialer;

/* The monitor is asked for a heartbeat whenever the dialer has something new to report. The arguments must
 * outlive the process. */
Dialer *dialer_new(const Credentials *credentials, Monitor *monitor);

/* Calls go to `listener`. */
void dialer_start(Dialer *dialer, Listener *listener);

void dialer_take_orders(Dialer *dialer, const Atlas__SiteOrders *orders);

/* Says which relay it has, and while it is attached, replaces the report's addresses with the relay's. */
void dialer_report(Dialer *dialer, Atlas__SiteReport *report, Arena *arena);

/* Attaches anew. Call when the link has been down, since the old connections may be blocked or dead. */
void dialer_renew(Dialer *dialer);
