/* What the programs of site/helper.h do to themselves before they read a user's file. */
#pragma once

#include "proto/message.h"

#include <stdint.h>

/* From the standard input. */
const void *confine_read_request(const ProtobufCMessageDescriptor *type, Arena *arena, GError **error);

/* Seconds are of processor time since the start, and may be raised later. */
void confine_limit(uint64_t seconds, uint64_t memory_bytes);
void confine_allow_seconds(uint64_t seconds);

/* Many formats can name other files or hosts to take their data from, and their readers were not written for
 * hostile ones. After this the process is nobody, and can open nothing and start nothing. */
bool confine_fully(GError **error);
