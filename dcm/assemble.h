/* An agent's making of packs from objects, and of objects from packs. proto/site.proto has the calls. */
#pragma once

#include "dcm/parts.h"
#include "proto/site.pb-c.h"

bool assemble_pack(SiteAccess *site_access, const Atlas__PackRequest *request, Atlas__PackReply *reply,
                   Arena *arena, GError **error);

bool assemble_objects(SiteAccess *site_access, const Atlas__ExtractRequest *request, Atlas__SealReply *reply,
                      Arena *arena, GError **error);

bool assemble_inspect(const Root *root, const char *path, Atlas__PackReply *reply, Arena *arena,
                      GError **error);
