#include "client/file/originals.h"

#include "base/error.h"
#include "client/session/batcher.h"

#define CHECK_TIMEOUT_US (5 * SECOND_US)

void originals_check(Client *client, uint64_t ino)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__PrepareRequest request = ATLAS__PREPARE_REQUEST__INIT;
    request.ino = ino;
    request.originals = true;
    g_autoptr(GError) cause = NULL;
    /* The manager leaves a file alone until it has heard that its writers have closed it. */
    if (!batcher_await(client->session->batcher, batcher_last_seq(client->session->batcher),
                       CHECK_TIMEOUT_US))
        error_set(&cause, ETIMEDOUT, "the manager has not taken this client's changes");
    else
        rpc_call(client->session->manager, "Prepare", &request, CHECK_TIMEOUT_US, arena, &cause);
    if (cause)
        g_warning("look for changes to the original of inode %" G_GUINT64_FORMAT ": %s", ino, cause->message);
}
