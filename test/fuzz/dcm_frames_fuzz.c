/* A reply on the direct channel means the same however it is cut up, and names no range that was not asked
 * for. */
#include "dcm/copy_sender.h"
#include "test/fuzz/fuzz.h"

enum {
    RANGES = 3
};

static bool transcribe(const Frame *frame, const void *data, void *context, GError **error G_GNUC_UNUSED)
{
    g_assert_true(frame->range < RANGES && frame->offset + frame->length <= INT64_MAX);
    bool has_data = frame->kind == FRAME_DATA;
    for (uint64_t i = 0; i < (has_data ? frame->length : 1); i++) {
        const uint64_t facts[] = {frame->range, frame->kind, frame->offset + i,
                                  has_data ? ((const uint8_t *)data)[i] : frame->length};
        g_string_append_len(context, (const char *)facts, sizeof(facts));
    }
    return true;
}

static bool read_in_pieces(const uint8_t *data, size_t size, size_t piece, GString *transcript)
{
    FrameReader reader = {RANGES, transcribe, transcript, .expects_same = size % 2};
    GError *error = NULL;
    bool ok = true;
    for (size_t at = 0; ok && at < size; at += piece)
        ok = copy_read(data + at, MIN(piece, size - at), &reader, &error);
    return fuzz_outcome(ok, &error, EPROTO, EPROTO);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GString) whole = g_string_new(NULL);
    g_autoptr(GString) pieces = g_string_new(NULL);
    g_assert_true(read_in_pieces(data, size, size, whole) ==
                  read_in_pieces(data, size, 1 + size % 31, pieces));
    g_assert_true(g_string_equal(whole, pieces));
    return 0;
}
