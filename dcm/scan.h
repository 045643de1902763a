/* Listing a tree of a site's directory. It follows no symbolic link and enters no other filesystem. */
#pragma once

#include "base/root.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

/* Answers Site.Scan, by handing each ScanPage to `take`. */
bool scan_tree(const Root *root, const Atlas__ScanRequest *request, MessageSink take, void *context,
               GError **error);
