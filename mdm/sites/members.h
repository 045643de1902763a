/* Who has been given credentials, whose have been revoked, and what of a site they may reach. The catalog has
 * each name's epoch (base/revocations.h) as `member.revoked`. Thread-safe. */
#pragma once

#include "mdm/catalog/adoptions.h"
#include "mdm/core/manager.h"
#include "proto/rpc.h"

Members *members_load(Store *store);

/* Tells a site who is shut out, and which of its trees are adopted. Waits for nothing. */
void members_give_orders(Members *members, uint32_t site, Atlas__SiteOrders *orders, Arena *arena);
void members_note_adoption(Members *members, const Adoption *adoption);

bool handle_invite(RpcCall *call, GError **error);
bool handle_renew(RpcCall *call, GError **error);
bool handle_revoke(RpcCall *call, GError **error);
