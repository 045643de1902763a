/* A client's session for unit tests. Its calls go to a stand-in for the manager, which records the operations
 * that it is sent and answers as the test has arranged. A batch is never sent because of its age. */
#pragma once

#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/lease_stream.h"
#include "test/unit/support.h"

#define SESSION_TEST(function) cmocka_unit_test_setup_teardown(function, start_session, stop_session)
#define HOUR_US (3600 * SECOND_US)

enum {
    BATCH_SIZE = 4,
    CACHE_ITEMS = 64
};

static Session *session;

/* A test sets these while nothing is being sent, and reads them once it has waited for the batcher. */
static struct {
    GString *received; /* the sequence numbers of each batch, as "[1 2][3]", with ! if it is durable */
    uint64_t committed_seq;
    unsigned calls_to_lose, calls_to_refuse;
    int codes[4];         /* for the next operations; one that was delegated has a result only if it fails */
    Atlas__Result result; /* for all that succeed */
    bool lost_changes;
} fake;

/* These take the place of the transport. */

RpcChannel *rpc_channel_new(const Credentials *credentials, const ProtobufCServiceDescriptor *service,
                            Role server, const char *name, const char *address)
{
    (void)credentials;
    (void)service;
    (void)server;
    (void)name;
    (void)address;
    return NULL;
}

/* Only a station's session uses these. */

bool lease_stream_wake(Session *unused G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

char *rpc_channel_address(RpcChannel *channel G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

void rpc_channel_set_metered(RpcChannel *channel G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

void rpc_channel_reconnect(RpcChannel *channel G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

void rpc_channel_set_patience(RpcChannel *channel G_GNUC_UNUSED, RpcPatience patience G_GNUC_UNUSED,
                              void *context G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

bool rpc_unanswered(const GError *error)
{
    return error_is(error, ENOTCONN);
}

static inline void answer_op(const Atlas__Op *op, Atlas__BatchReply *reply, Arena *reply_arena)
{
    Atlas__Result *result = arena_copy(reply_arena, &fake.result, sizeof(fake.result));
    result->seq = reply->committed_seq = fake.committed_seq = op->seq;
    result->code = fake.codes[0];
    memmove(fake.codes, fake.codes + 1, sizeof(fake.codes) - sizeof(int));
    if (!op->delegated || result->code)
        MESSAGE_APPEND(reply_arena, reply, results, result);
}

void *rpc_call(RpcChannel *channel, const char *method, const void *request, int64_t timeout_us,
               Arena *reply_arena, GError **error)
{
    (void)channel;
    (void)timeout_us;
    g_assert(g_str_equal(method, "Commit"));
    const Atlas__Batch *batch = request;
    for (size_t i = 0; i < batch->n_ops; i++)
        g_string_append_printf(fake.received, "%s%" G_GUINT64_FORMAT "%s", i ? " " : "[", batch->ops[i]->seq,
                               i + 1 < batch->n_ops ? ""
                               : batch->durable     ? "]!"
                                                    : "]");
    if (fake.calls_to_lose || fake.calls_to_refuse) {
        error_set(error, fake.calls_to_lose ? ENOTCONN : EACCES, "as the test has arranged");
        --*(fake.calls_to_lose ? &fake.calls_to_lose : &fake.calls_to_refuse);
        return NULL;
    }
    Atlas__BatchReply *reply = MESSAGE_NEW(reply_arena, batch_reply);
    reply->committed_seq = fake.committed_seq;
    reply->lost_changes = fake.lost_changes;
    for (size_t i = 0; i < batch->n_ops; i++)
        answer_op(batch->ops[i], reply, reply_arena);
    return reply;
}

/* Replays the journal in `directory`, as after a crash of the last session. */
static inline void open_session(const char *directory)
{
    static const Credentials credentials;
    ClientOptions options = {.cache_directory = directory,
                             .cache_items = CACHE_ITEMS,
                             .batch_size = BATCH_SIZE,
                             .batch_us = HOUR_US,
                             .manager_timeout_us = HOUR_US};
    session = keep_for_ever(session_new(&credentials, &options));
    assert_true(batcher_recover(session->batcher, NULL));
    cache_extend(session->cache, clock_boot_us() + HOUR_US);
}

static inline int start_session(void **state)
{
    *state = start_test();
    memset(&fake, 0, sizeof(fake));
    fake.received = keep_for_ever(g_string_new(NULL));
    atlas__result__init(&fake.result);
    open_session(*state);
    return 0;
}

static inline int stop_session(void **state)
{
    end_test(*state);
    return 0;
}

/* Sends all that is queued, and returns all that the manager has received in this test. */
static inline const char *send_all(void)
{
    assert_true(batcher_await(session->batcher, batcher_last_seq(session->batcher), HOUR_US));
    return fake.received->str;
}
