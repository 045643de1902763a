/* Manager.Adopt: taking in a tree of users' files where it lies on a site.
 *
 * The catalog remembers what each name was when it was last seen there. A later run compares the tree with
 * that, not with the namespace: so it brings in what has changed outside, and leaves alone what has been
 * renamed, removed or written inside. Where both have happened, the federation's version stays. */
#pragma once

#include "proto/rpc.h"

bool handle_adopt(RpcCall *call, GError **error);
