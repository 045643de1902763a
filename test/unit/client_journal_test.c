/* The journal gives back a prefix of what was appended, whatever has happened to its files. */
#include "base/error.h"
#include "base/io.h"
#include "client/session/journal.h"

#include <fcntl.h>
#include <ftw.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

enum {
    RECORD_COUNT = 6,
    FORMAT_OFFSET = 8,
    FILE_HEADER_BYTES = 12
};

/* The journal that a test writes, and the size of its first file after each record. */
typedef struct {
    char *directory, *first_file;
    Journal *journal;
    size_t ends[RECORD_COUNT];
    uint64_t committed_seq;
} Fixture;

/* A journal lasts as long as its process, so each is kept reachable. */
static GPtrArray *journals;

static GBytes *pattern(uint64_t seed, size_t size)
{
    uint8_t *data = g_malloc(size);
    for (size_t i = 0; i < size; i++)
        data[i] = (uint8_t)(seed * 31 + i);
    return g_bytes_new_take(data, size);
}

/* In turn: with a body, with an empty one, and with none. */
static Record make_record(uint64_t seq)
{
    Record record = {.seq = seq, .op = pattern(seq, 5 + seq)};
    if (seq % 3) {
        record.sites = pattern(seq, seq % 2 * sizeof(uint32_t));
        record.body = pattern(seq + 1, seq % 3 == 1 ? 40 : 0);
    }
    return record;
}

static bool same_bytes(GBytes *a, GBytes *b)
{
    return a && b ? g_bytes_equal(a, b) : a == b;
}

static void assert_is_record(const Record *record, uint64_t seq)
{
    g_auto(Record) expected = make_record(seq);
    assert_int_equal(record->seq, seq);
    assert_true(same_bytes(record->op, expected.op));
    assert_true(same_bytes(record->sites, expected.sites));
    assert_true(same_bytes(record->body, expected.body));
}

static GArray *reopen(Fixture *fixture, GError **error)
{
    GArray *records = g_array_new(FALSE, FALSE, sizeof(Record));
    g_array_set_clear_func(records, (GDestroyNotify)record_clear);
    fixture->journal = journal_open(fixture->directory, fixture->committed_seq, records, error);
    g_ptr_array_add(journals, fixture->journal);
    return records;
}

static void assert_replays(Fixture *fixture, unsigned count)
{
    g_autoptr(GArray) records = reopen(fixture, NULL);
    assert_non_null(fixture->journal);
    assert_int_equal(records->len, count);
    for (unsigned i = 0; i < count; i++)
        assert_is_record(&g_array_index(records, Record, i), i + 1);
}

static void append(Fixture *fixture, uint64_t seq)
{
    g_auto(Record) record = make_record(seq);
    assert_true(journal_append(fixture->journal, &record, NULL));
}

static unsigned records_within(const Fixture *fixture, size_t size)
{
    unsigned count = 0;
    while (count < RECORD_COUNT && fixture->ends[count] <= size)
        count++;
    return count;
}

static void flip_bit(const char *path, size_t offset)
{
    g_auto(Fd) fd = open(path, O_RDWR);
    uint8_t byte = 0;
    assert_int_equal(io_read_at(fd, &byte, 1, offset, NULL), 1);
    byte ^= 0x80;
    assert_true(io_write_at(fd, &byte, 1, offset, NULL));
}

static int set_up(void **state)
{
    Fixture *fixture = *state = g_new0(Fixture, 1);
    fixture->directory = g_dir_make_tmp("atlasfs-journal-XXXXXX", NULL);
    fixture->first_file = g_build_filename(fixture->directory, "journal", "0000000000000001", NULL);
    assert_replays(fixture, 0);
    for (unsigned i = 0; i < RECORD_COUNT; i++) {
        struct stat status;
        append(fixture, i + 1);
        assert_int_equal(stat(fixture->first_file, &status), 0);
        fixture->ends[i] = (size_t)status.st_size;
    }
    return 0;
}

static int remove_path(const char *path, const struct stat *status G_GNUC_UNUSED, int type G_GNUC_UNUSED,
                       struct FTW *walk G_GNUC_UNUSED)
{
    return remove(path);
}

static int tear_down(void **state)
{
    g_autofree Fixture *fixture = *state;
    g_autofree char *directory = fixture->directory;
    g_free(fixture->first_file);
    return nftw(directory, remove_path, 4, FTW_DEPTH | FTW_PHYS);
}

static void test_every_truncation_replays_the_whole_records_before_it(void **state)
{
    Fixture *fixture = *state;
    for (off_t size = (off_t)fixture->ends[RECORD_COUNT - 1]; size >= 0; size--) {
        assert_int_equal(truncate(fixture->first_file, size), 0);
        assert_replays(fixture, records_within(fixture, (size_t)size));
    }
}

static void test_a_damaged_byte_ends_the_replay_at_its_record(void **state)
{
    Fixture *fixture = *state;
    for (size_t offset = FILE_HEADER_BYTES; offset < fixture->ends[RECORD_COUNT - 1]; offset++) {
        flip_bit(fixture->first_file, offset);
        assert_replays(fixture, records_within(fixture, offset));
        flip_bit(fixture->first_file, offset);
    }
}

static void test_nothing_after_a_torn_file_is_replayed(void **state)
{
    Fixture *fixture = *state;
    assert_replays(fixture, RECORD_COUNT);
    append(fixture, RECORD_COUNT + 1);
    assert_replays(fixture, RECORD_COUNT + 1);
    assert_int_equal(truncate(fixture->first_file, (off_t)fixture->ends[2] + 1), 0);
    assert_replays(fixture, 3);
}

static void test_nothing_after_a_gap_is_replayed_unless_the_manager_has_what_is_missing(void **state)
{
    Fixture *fixture = *state;
    assert_replays(fixture, RECORD_COUNT);
    append(fixture, RECORD_COUNT + 1);
    assert_int_equal(truncate(fixture->first_file, (off_t)fixture->ends[2]), 0);
    assert_replays(fixture, 3);
    assert_int_equal(truncate(fixture->first_file, 0), 0);
    assert_replays(fixture, 0);
    assert_int_equal(unlink(fixture->first_file), 0);
    assert_replays(fixture, 0);
    fixture->committed_seq = RECORD_COUNT;
    g_autoptr(GArray) records = reopen(fixture, NULL);
    assert_int_equal(records->len, 1);
    assert_is_record(&g_array_index(records, Record, 0), RECORD_COUNT + 1);
}

static void test_trimming_keeps_every_record_that_is_not_committed(void **state)
{
    Fixture *fixture = *state;
    journal_trim(fixture->journal, RECORD_COUNT);
    assert_replays(fixture, RECORD_COUNT);
    append(fixture, RECORD_COUNT + 1);
    journal_trim(fixture->journal, RECORD_COUNT + 1);
    fixture->committed_seq = RECORD_COUNT;
    g_autoptr(GArray) records = reopen(fixture, NULL);
    assert_int_equal(records->len, 1);
    assert_is_record(&g_array_index(records, Record, 0), RECORD_COUNT + 1);
    assert_true(journal_clear(fixture->journal, NULL));
    assert_false(journal_has_records(fixture->directory));
}

static void test_a_newer_format_is_refused_untouched(void **state)
{
    Fixture *fixture = *state;
    g_autoptr(GError) error = NULL;
    flip_bit(fixture->first_file, FORMAT_OFFSET);
    g_array_unref(reopen(fixture, &error));
    assert_null(fixture->journal);
    assert_true(error_is(error, ENOTSUP));
    flip_bit(fixture->first_file, FORMAT_OFFSET);
    assert_replays(fixture, RECORD_COUNT);
}

static void test_a_saved_record_loads_whole_or_not_at_all(void **state)
{
    const Fixture *fixture = *state;
    g_autofree char *path = g_build_filename(fixture->directory, "unsent", "1", NULL);
    g_auto(Record) saved = make_record(1);
    g_auto(Record) loaded = {0};
    g_auto(Record) torn = {0};
    assert_true(record_save(&saved, path, NULL));
    assert_true(record_load(&loaded, path, NULL));
    assert_is_record(&loaded, 1);
    assert_int_equal(truncate(path, (off_t)fixture->ends[0] - 1), 0);
    assert_false(record_load(&torn, path, NULL));
}

static void ignore_message(const char *domain G_GNUC_UNUSED, GLogLevelFlags level G_GNUC_UNUSED,
                           const char *text G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
}

#define JOURNAL_TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(test_every_truncation_replays_the_whole_records_before_it),
        JOURNAL_TEST(test_a_damaged_byte_ends_the_replay_at_its_record),
        JOURNAL_TEST(test_nothing_after_a_torn_file_is_replayed),
        JOURNAL_TEST(test_nothing_after_a_gap_is_replayed_unless_the_manager_has_what_is_missing),
        JOURNAL_TEST(test_trimming_keeps_every_record_that_is_not_committed),
        JOURNAL_TEST(test_a_newer_format_is_refused_untouched),
        JOURNAL_TEST(test_a_saved_record_loads_whole_or_not_at_all),
    };
    journals = g_ptr_array_new();
    g_log_set_handler(NULL, G_LOG_LEVEL_WARNING, ignore_message, NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
