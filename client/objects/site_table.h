/* The sites as a client knows them: where they are, which should get a new file, and how to call their
 * agents. Thread-safe. */
#pragma once

#include "base/root.h"
#include "client/state.h"
#include "dcm/http.h"

Roster *roster_new(const Credentials *credentials, const ClientOptions *options);

void roster_update(Roster *roster, Atlas__SiteStatus *const *sites, size_t count);

/* Fails if the options give a path for a site that does not exist. */
bool roster_check_paths(Roster *roster, GError **error);

/* Lasts as long as the process. */
const char *roster_name(Roster *roster, uint32_t site);

/* The host of its agent, or NULL if that has never reported. The caller frees it. */
char *roster_host(Roster *roster, uint32_t site);

/* Whether the manager hears from the site, and no call to it has just timed out. */
bool roster_is_answering(Roster *roster, uint32_t site);

bool roster_is_on_loopback(Roster *roster, uint32_t site);

/* Higher for a site that is better to read from. */
double roster_merit(Roster *roster, uint32_t site);

/* How long a site may be silent before a call to it fails. */
int64_t roster_timeout_us(const Roster *roster);

double roster_free_bytes(Roster *roster, uint32_t site);

/* Whether a file there could outgrow the site while another has room: the first soon, the second before long.
 */
bool roster_is_nearly_full(Roster *roster, uint32_t site);
bool roster_may_overflow(Roster *roster, uint32_t site);

/* Where the site's directory would be on this machine. Returns false if it is not to be looked for. */
bool roster_root(Roster *roster, uint32_t site, Root *root);

/* Runs JRAP over the sites in `allowed` (uint32_t; empty for all) and not in `avoid` (may be NULL), and
 * counts the bytes as sent. `size` is 0 for a file that has only been opened, which counts until
 * roster_settle(). Returns 0 if there is no site. */
uint32_t roster_choose(Roster *roster, GBytes *allowed, const GArray *avoid, uint64_t size);
void roster_settle(Roster *roster, uint32_t site, uint64_t size);
/* The same count for a file that the manager placed. Returns false if the site is unknown. */
bool roster_count_new_file(Roster *roster, uint32_t site);

/* Calls a site's agent, riding out a restart. `call` needs its route, its request and, unless there is a
 * `reply_type`, its receiver; a stall of 0 is the client's site timeout. With `patient`, the call waits for
 * as long as the manager hears from the site. After a call has timed out, those that follow fail at once for
 * a moment, so that callers queued behind it do not each wait in turn. */
bool roster_post(Roster *roster, uint32_t site, HttpCall call, bool patient, GError **error);
void *roster_post_message(Roster *roster, uint32_t site, HttpCall call, bool patient,
                          const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error);

void roster_statfs(Roster *roster, struct statvfs *space);
