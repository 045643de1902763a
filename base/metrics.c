#include "base/metrics.h"

#include "base/clock.h"

#include <sys/resource.h>
#include <unistd.h>

static const int64_t BUCKETS_US[] = {1000, 10000, 100000, 1000000, 10000000, INT64_MAX};

typedef struct {
    uint64_t failures, total_us;
    uint64_t within[G_N_ELEMENTS(BUCKETS_US)];
} Calls;

static uint64_t counters[COUNTER_COUNT]; /* atomic */
static GMutex lock;
static GHashTable *calls; /* name -> Calls */

void metrics_add(Counter counter, uint64_t amount)
{
    __atomic_fetch_add(&counters[counter], amount, __ATOMIC_RELAXED);
}

uint64_t metrics_get(Counter counter)
{
    return __atomic_load_n(&counters[counter], __ATOMIC_RELAXED);
}

void metrics_count_call(const char *name, bool failed, int64_t took_us)
{
    metrics_add(COUNTER_CALLS, 1);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    calls = calls ? calls : g_hash_table_new(g_str_hash, g_str_equal);
    Calls *counted = g_hash_table_lookup(calls, name);
    if (!counted)
        g_hash_table_insert(calls, (char *)name, counted = g_new0(Calls, 1));
    counted->failures += failed;
    counted->total_us += (uint64_t)took_us;
    for (size_t i = 0; i < G_N_ELEMENTS(BUCKETS_US); i++)
        counted->within[i] += took_us <= BUCKETS_US[i];
}

static void write_family(GString *out, const char *prefix, const char *name, const char *type,
                         const char *help)
{
    g_string_append_printf(out, "# HELP %s%s %s\n# TYPE %s%s %s\n", prefix, name, help, prefix, name, type);
}

void metrics_family(GString *out, const char *name, const char *type, const char *help)
{
    write_family(out, "atlas_", name, type, help);
}

static void write_value(GString *out, double value)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    g_string_append_printf(out, " %s\n", g_ascii_formatd(text, sizeof(text), "%.16g", value));
}

void metrics_sample(GString *out, const char *name, const char *const *labels, double value)
{
    g_string_append_printf(out, "atlas_%s", name);
    for (size_t i = 0; labels && labels[i]; i += 2) {
        g_autofree char *valid = g_utf8_make_valid(labels[i + 1], -1);
        g_string_append_printf(out, "%c%s=\"", i ? ',' : '{', labels[i]);
        for (const char *c = valid; *c; c++)
            g_string_append_printf(out, "%s%c", strchr("\\\"\n", *c) ? "\\" : "", *c == '\n' ? 'n' : *c);
        g_string_append(out, labels[i + 2] ? "\"" : "\"}");
    }
    write_value(out, value);
}

void metrics_gauge(GString *out, const char *name, const char *help, double value)
{
    metrics_family(out, name, "gauge", help);
    metrics_sample(out, name, NULL, value);
}

static void write_calls(GString *out)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    g_autoptr(GList) names = calls ? g_list_sort(g_hash_table_get_keys(calls), (GCompareFunc)strcmp) : NULL;
    metrics_family(out, "call_duration_seconds", "histogram",
                   "How long the calls took that this process served.");
    for (const GList *name = names; name; name = name->next) {
        const Calls *counted = g_hash_table_lookup(calls, name->data);
        size_t last = G_N_ELEMENTS(BUCKETS_US) - 1;
        for (size_t i = 0; i <= last; i++) {
            char bound[G_ASCII_DTOSTR_BUF_SIZE] = "+Inf";
            if (i < last)
                g_ascii_formatd(bound, sizeof(bound), "%g", (double)BUCKETS_US[i] / SECOND_US);
            metrics_sample(out, "call_duration_seconds_bucket", LABELS("call", name->data, "le", bound),
                           (double)counted->within[i]);
        }
        metrics_sample(out, "call_duration_seconds_sum", LABELS("call", name->data),
                       (double)counted->total_us / SECOND_US);
        metrics_sample(out, "call_duration_seconds_count", LABELS("call", name->data),
                       (double)counted->within[last]);
    }
    metrics_family(out, "call_failures_total", "counter", "Those of them that were refused or failed.");
    for (const GList *name = names; name; name = name->next)
        metrics_sample(out, "call_failures_total", LABELS("call", name->data),
                       (double)((const Calls *)g_hash_table_lookup(calls, name->data))->failures);
}

static void write_process(GString *out)
{
    struct rusage usage = {0};
    getrusage(RUSAGE_SELF, &usage);
    write_family(out, "process_", "cpu_seconds_total", "counter",
                 "Processor time, for the process and in the kernel.");
    write_value(g_string_append(out, "process_cpu_seconds_total"),
                (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                    (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / SECOND_US);
    g_autofree char *pages = NULL;
    const char *resident =
        g_file_get_contents("/proc/self/statm", &pages, NULL, NULL) ? strchr(pages, ' ') : NULL;
    if (!resident)
        return;
    write_family(out, "process_", "resident_memory_bytes", "gauge", "Resident memory.");
    write_value(g_string_append(out, "process_resident_memory_bytes"),
                g_ascii_strtod(resident, NULL) * getpagesize());
}

void metrics_write_common(GString *out)
{
    static const char *const totals[][2] = {
        [COUNTER_RECEIVED_BYTES] = {"received_bytes_total", "Bytes that came in over the data channel."},
        [COUNTER_SENT_BYTES] = {"sent_bytes_total", "Bytes that went out over the data channel."},
        [COUNTER_WARNINGS] = {"warnings_total", "Warnings in this process's log."}};
    metrics_family(out, "build_info", "gauge", "The program and its version.");
    metrics_sample(out, "build_info", LABELS("program", g_get_prgname(), "version", ATLAS_VERSION), 1);
    for (Counter counter = 0; counter < G_N_ELEMENTS(totals); counter++) {
        metrics_family(out, totals[counter][0], "counter", totals[counter][1]);
        metrics_sample(out, totals[counter][0], NULL, (double)metrics_get(counter));
    }
    write_calls(out);
    write_process(out);
}
