/* An agent's answers to clients that cannot see its directory. proto/site.proto has the messages. */
#pragma once

#include "base/root.h"
#include "dcm/http.h"
#include "dcm/write_sessions.h"

#define ROUTE_OBJECT "/v1/object"
#define ROUTE_READ "/v1/read"
#define ROUTE_STORE "/v1/store"
#define ROUTE_FETCH "/v1/fetch"
#define ROUTE_DESCRIBE "/v1/describe"
#define ROUTE_FILTER "/v1/filter"

/* The most that one read or fetch returns. */
#define ROUTE_MAX_REPLY_BYTES (16 << 20)

bool route_object(const Root *root, WriteSessions *sessions, HttpExchange *exchange, GError **error);
bool route_read(const Root *root, WriteSessions *sessions, HttpExchange *exchange, GError **error);
bool route_store(const Root *root, HttpExchange *exchange, GError **error);
bool route_fetch(const Root *root, HttpExchange *exchange, GError **error);
