/* The sites as a client knows them: where they are, which should get a new file, and how to call their
 * agents. Thread-safe. */
#pragma once

#include "base/clock.h"
#include "base/root.h"
#include "client/types.h"
#include "dcm/http.h"
#include "proto/manager.pb-c.h"

#include <sys/statvfs.h>

typedef struct SiteTable SiteTable;

SiteTable *site_table_new(const Credentials *credentials, const ClientOptions *options);

/* Takes a list of all the sites. */
void site_table_update(SiteTable *site_table, Atlas__SiteStatus *const *sites, size_t count);

void site_table_take_notice(SiteTable *site_table, const Atlas__Notice *notice);

/* Says in a renewal whether the next notice may list only changes, and adds the links that have been timed
 * since `*told_us`, which it moves on. Does not wait. */
void site_table_fill_renewal(SiteTable *site_table, int64_t *told_us, Atlas__Renewal *renewal, Arena *arena);

/* This client's links, for a call in which the manager is to choose sites for it. */
Atlas__SiteLink **site_table_links(SiteTable *site_table, size_t *count, Arena *arena);

/* Probes some of the links that have not been timed lately, and waits for that. It sends nothing to a metered
 * site, nor from the machine of one. A mount does this by itself, in the background, when it has sites to
 * choose among. */
void site_table_probe(SiteTable *site_table);

/* For a station. Its own site is used whatever the manager says of it, and is all that statfs counts. A call
 * to any other site ends soon after `is_patient` has returned false. */
void site_table_set_own(SiteTable *site_table, uint32_t site, const char *root,
                        bool (*is_patient)(void *context, int64_t waited_us), void *context);

/* Fails if the options give a path for a site that does not exist. */
bool site_table_check_paths(SiteTable *site_table, GError **error);

/* Lasts as long as the process. */
const char *site_table_name(SiteTable *site_table, uint32_t site);

/* The host of its agent, or NULL if that has never reported. The caller frees it. */
char *site_table_host(SiteTable *site_table, uint32_t site);

/* Whether the manager hears from the site, and no call to it has just timed out. */
bool site_table_is_answering(SiteTable *site_table, uint32_t site);

bool site_table_is_on_loopback(SiteTable *site_table, uint32_t site);

/* Higher for a site that is better to read from. */
double site_table_merit(SiteTable *site_table, uint32_t site);

/* How long a site may be silent before a call to it fails. */
int64_t site_table_timeout_us(const SiteTable *site_table);

double site_table_free_bytes(SiteTable *site_table, uint32_t site);

/* Whether a file there could outgrow the site while another has room: the first soon, the second before long.
 */
bool site_table_is_nearly_full(SiteTable *site_table, uint32_t site);
bool site_table_may_overflow(SiteTable *site_table, uint32_t site);

/* Where the site's directory would be on this machine. Returns false if it is not to be looked for. */
bool site_table_root(SiteTable *site_table, uint32_t site, Root *root);

/* Runs JRAP over the sites in `allowed` (uint32_t; empty for all) and not in `avoid` (may be NULL), and
 * counts the bytes as sent. `size` is 0 for a file that has only been opened, which counts until
 * site_table_correct_bytes(). Returns 0 if there is no site. */
uint32_t site_table_choose(SiteTable *site_table, GBytes *allowed, const GArray *avoid, uint64_t size);
void site_table_correct_bytes(SiteTable *site_table, uint32_t site, uint64_t size);
/* The same count for a file that the manager placed. Returns false if the site is unknown. */
bool site_table_count_new_file(SiteTable *site_table, uint32_t site);

/* Calls a site's agent, riding out a restart. `call` needs its route, its request and, unless there is a
 * `reply_type`, its receiver; a stall of 0 is the client's site timeout. With `patient`, the call waits for
 * as long as the manager hears from the site. After a call has timed out, those that follow fail at once for
 * a moment, so that callers queued behind it do not each wait in turn. */
bool site_table_post(SiteTable *site_table, uint32_t site, HttpCall call, bool patient, GError **error);
void *site_table_post_message(SiteTable *site_table, uint32_t site, HttpCall call, bool patient,
                              const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error);

void site_table_statfs(SiteTable *site_table, struct statvfs *space);
