/* The uplink is a station's knowledge of whether it can reach the manager. Thread-safe.
 *
 * A station is often cut off, so its calls outside its homes must fail soon instead of waiting for the link.
 * A call cannot tell a dead link from a slow answer. So while one waits, a thread sends the manager a probe,
 * and the station counts as cut off if that takes too long. It then fails calls at once, until a probe is
 * answered. An idle station sends no probes, because its link may be metered. */
#pragma once

#include "proto/rpc.h"

typedef struct Uplink Uplink;

/* Sets the channel's patience. The station's own calls, for its terms and its batches, go on waiting. */
Uplink *uplink_start(RpcChannel *manager);

/* For anything that has waited `waited_us` for the link. Returns false if the station is cut off. */
bool uplink_is_patient(Uplink *uplink, int64_t waited_us);

/* Fails with EHOSTUNREACH if it is known to be cut off. It succeeds for NULL, which is any other client. */
bool uplink_check(Uplink *uplink, GError **error);

/* The same question, but it sends nothing. */
bool uplink_is_cut_off(Uplink *uplink);

/* Finds out, within a second on most links. */
bool uplink_test(Uplink *uplink);

void uplink_note_answer(Uplink *uplink);

/* Call when a call has gone unanswered. Connects afresh, and returns once the manager answers, which may take
 * weeks. The result is whether it did so at the first attempt. */
bool uplink_recover(Uplink *uplink);
