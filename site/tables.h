/* Reading tables where they lie: detecting their columns, organising them, and filtering their rows for a
 * view. */
#pragma once

#include "dcm/parts.h"
#include "proto/site.pb-c.h"

bool tables_organize(Reach *reach, const Atlas__OrganizeRequest *request, MessageSink send, void *context,
                     GError **error);

bool route_describe(Reach *reach, HttpExchange *exchange, GError **error);
bool route_filter(Reach *reach, HttpExchange *exchange, GError **error);
