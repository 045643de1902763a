/* Answering a view without the manager. It is exact as of the site's ledger, or it fails or says that it is
 * not. */
#pragma once

#include "site/edge/edge.h"

bool ask_answer(Edge *edge, const Atlas__AskRequest *request, MessageSink send, void *context,
                GError **error);
