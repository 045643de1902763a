/* Reading tables where they lie: detecting their columns, organising them, and filtering their rows for a
 * view. */
#pragma once

#include "dcm/parts.h"
#include "proto/site.pb-c.h"

bool tables_organize(SiteAccess *site_access, const Atlas__OrganizeRequest *request, MessageSink send,
                     void *context, GError **error);

bool route_describe(SiteAccess *site_access, HttpExchange *exchange, GError **error);
bool route_filter(SiteAccess *site_access, HttpExchange *exchange, GError **error);
