/* After an agent has restarted, the object may have all, some or none of the blocks that were not synced.
 *
 * A plain write that no other client has been told of is simply made again. Any other block may since have
 * been overwritten or followed by another client, so it is read back and compared. An append that is missing
 * from the very end of the object is completed there. Any other difference means that the writes are lost. */
#include "client/objects/write_queue.h"

#include "base/error.h"
#include "base/fault.h"
#include "client/objects/site_table.h"

typedef struct {
    WriteBehind *writer;
    uint64_t session;
    Atlas__ObjectState state;
} Resending;

static uint64_t start_of(const Block *block)
{
    return block_appends(block) ? block->state.offset : block->call.offset;
}

static bool fail_lost(const Resending *resending, GError **error)
{
    return fail(error, EIO, "site %s has restarted, and has lost writes that cannot be sent again",
                site_table_name(resending->writer->site_table, resending->writer->site));
}

static bool write_again(Resending *resending, Atlas__ObjectCall call, GError **error)
{
    call.session = resending->session;
    call.sequence = ++resending->writer->last_sequence;
    call.after = 0;
    return agent_call(resending->writer, call, &resending->state, error);
}

/* Makes `found` agree with `block` wherever a later block may have replaced its bytes. */
static void excuse_overwritten(const Block *block, const GList *later, uint8_t *found, size_t count)
{
    uint64_t start = start_of(block);
    for (; later; later = later->next) {
        const Block *other = later->data;
        uint64_t from = MAX(start, start_of(other));
        uint64_t to = MIN(start + count, start_of(other) + other->call.data.len);
        if (from < to && !block_appends(other))
            memcpy(found + (from - start), block->call.data.data + (from - start), to - from);
    }
}

static bool compare_or_complete(Resending *resending, const GList *item, GError **error)
{
    WriteBehind *writer = resending->writer;
    const Block *block = item->data;
    ProtobufCBinaryData data = block->call.data;
    g_autofree uint8_t *found = g_malloc(data.len);
    ssize_t read = agent_read(writer, resending->session, found, data.len, start_of(block), error);
    if (read < 0)
        return false;
    size_t count = (size_t)read;
    excuse_overwritten(block, item->next, found, count);
    if (block->number)
        excuse_overwritten(block, writer->sending.head, found, count);
    if (memcmp(found, data.data, count) != 0 || (count < data.len && block->published))
        return fail_lost(resending, error);
    if (count == data.len)
        return true;
    g_autoptr(GError) cause = NULL;
    Atlas__ObjectCall rest = OBJECT_CALL(APPEND, .data = {data.len - count, data.data + count});
    rest.offset = start_of(block) + count;
    rest.length = start_of(block) + data.len;
    return write_again(resending, rest, &cause) ||
           (error_is(cause, ERANGE) ? fail_lost(resending, error) : error_move(error, &cause));
}

/* An append whose answer never came is where the object last ended, unless another client appends too. The
 * agent carries out nothing after a block that it did not, so the first such ends the search. */
static bool resend_unanswered(Resending *resending, GError **error)
{
    WriteBehind *writer = resending->writer;
    uint64_t end = writer->state.size;
    for (GList *item = writer->sending.head; item; item = item->next) {
        Block *block = item->data;
        if (block->error && (!block->in_doubt || write_is_refused(block->error)))
            break;
        if (block->error && block_appends(block)) {
            if (writer->shared)
                return fail_lost(resending, error);
            block->state.offset = end;
        }
        if (block_appends(block) ? !compare_or_complete(resending, item, error)
                                 : !write_again(resending, block->call, error))
            return false;
        end = MAX(end, start_of(block) + block->call.data.len);
        block->state.size = end;
        block->state.blocks = resending->state.blocks;
        g_clear_error(&block->error);
    }
    return true;
}

bool resend_missing(WriteBehind *writer, uint64_t *session, GError **error)
{
    g_assert(writer->resending && !writer->writes_under_way && !writer->calls_under_way);
    Resending resending = {.writer = writer};
    /* An object that was never synced may have lost its very name. */
    bool create = !writer->ever_synced && !writer->inherited_bytes;
    if (!agent_call(writer, OBJECT_CALL(PREPARE, .create = create, .start_session = true), &resending.state,
                    error))
        return false;
    *session = resending.session = resending.state.session;
    if (fault_omits("resend"))
        return true;
    if (resending.state.size < writer->inherited_bytes)
        return fail_lost(&resending, error);
    for (const GList *item = writer->unsynced.head; item; item = item->next) {
        const Block *block = item->data;
        if (block->published || block_appends(block) ? !compare_or_complete(&resending, item, error)
                                                     : !write_again(&resending, block->call, error))
            return false;
    }
    return resend_unanswered(&resending, error);
}
