/* A site's log of what its objects are: enough to give those that are newer than a backup of the catalog
 * their names. Thread-safe. */
#pragma once

#include "base/root.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

/* Appends a record to `labels`, unless `label` is NULL. */
void labels_add(GByteArray *labels, const Atlas__Label *label, const Atlas__Sealed *sealed);

/* Puts the records on the disk. They only help, so a failure is logged and no more. */
void labels_save(const Root *root, const GByteArray *labels);

/* Adds the whole records at the start of a log's bytes to `page`, and returns how many bytes they were. */
size_t labels_parse(const uint8_t *data, size_t size, Atlas__Labels *page, Arena *arena);

/* Hands every label to `take`, the oldest first. */
bool labels_read(const Root *root, MessageSink take, void *context, GError **error);

/* Removes the logs that every backup has long overtaken. */
void labels_expire(const Root *root);
