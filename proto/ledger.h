/* What the manager and the sites must agree on about a ledger. */
#pragma once

#include "proto/ledger.pb-c.h"
#include "proto/message.h"

uint64_t ledger_checksum(const void *data, size_t size);
uint64_t ledger_digest(const Atlas__Holding *holding);
