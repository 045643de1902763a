/* The input is a file of the journal. record_load() parses all of it as journal_open() does, and unlike
 * that leaves nothing that cannot be freed. */
#include "client/session/journal.h"
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(Fd) fd = fuzz_file(data, size);
    g_autofree char *path = fuzz_path(fd);
    g_auto(Record) record = {0};
    GError *error = NULL;
    if (!fuzz_outcome(record_load(&record, path, &error), &error, EBADMSG, ENOTSUP))
        return 0;
    g_assert_true(record.op && !record.body == !record.sites);
    g_autoptr(Arena) arena = arena_new();
    fuzz_outcome(record_unpack(&record, arena, &error), &error, EBADMSG, EBADMSG);
    return 0;
}
