#include "rmm/measure.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/paths.h"
#include "proto/manager.pb-c.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#include <xxhash.h>

#define STORAGE_SAMPLE_BYTES (8 * MIB)
#define COMPUTE_SAMPLE_BYTES MIB
#define COMPUTE_SAMPLE_US (10 * MILLISECOND_US)
#define LINK_FIRST_SAMPLE_BYTES (256 * KIB)
#define LINK_LAST_SAMPLE_BYTES (4 * MIB)
#define LINK_SAMPLES 4
#define LINK_ENOUGH_US (250 * MILLISECOND_US)
#define LINK_TIMEOUT_US (30 * SECOND_US)

/* The server's address and its own id for the filesystem, or NULL if `device` is not on NFS. Unlike the
 * source of the mount, they are the same whichever directory of an export a machine has mounted. */
static char *identify_export(const char *device)
{
    g_autofree char *volumes = NULL;
    if (!g_file_get_contents("/proc/fs/nfsfs/volumes", &volumes, NULL, NULL))
        return NULL;
    g_auto(GStrv) lines = g_strsplit(volumes, "\n", -1);
    for (char **line = lines; *line; line++) {
        char server[64];
        char id[64];
        if (strstr(*line, device) && sscanf(*line, "%*s %63s %*s %*s %63s", server, id) == 2)
            return g_strdup_printf("nfs %s %s", server, id);
    }
    return NULL;
}

/* The same for two directories that draw on the same free space, as far as can be told. */
static char *identify_filesystem(int directory)
{
    struct stat info;
    g_autofree char *boot = NULL;
    if (fstat(directory, &info) != 0 ||
        !g_file_get_contents("/proc/sys/kernel/random/boot_id", &boot, NULL, NULL))
        return g_strdup("");
    g_autofree char *device = g_strdup_printf(" %u:%u ", major(info.st_dev), minor(info.st_dev));
    char *export = identify_export(device);
    return export ? export : g_strconcat(g_strchomp(boot), g_strchomp(device), NULL);
}

static Atlas__SiteState find_state(const Root *root, Atlas__SiteReport *report, Arena *arena, GError **error)
{
    g_auto(Fd) directory = root_enter(root, error);
    struct statvfs space;
    if (directory < 0)
        return ATLAS__SITE_STATE__NO_MARKER;
    if (fstatvfs(directory, &space) != 0) {
        error_set_errno(error, "measure %s", root->path);
        return ATLAS__SITE_STATE__NO_MARKER;
    }
    report->filesystem = arena_take(arena, identify_filesystem(directory));
    report->total_bytes = space.f_blocks * space.f_frsize;
    report->resources->capacity_bytes = (double)report->total_bytes;
    report->used_bytes = (space.f_blocks - space.f_bfree) * space.f_frsize;
    report->total_files = space.f_files;
    report->free_files = space.f_favail;
    report->resources->free_bytes = (double)(space.f_bavail * space.f_frsize);

    if (faccessat(directory, OBJECTS_DIRECTORY, W_OK | X_OK, AT_EACCESS) != 0) {
        bool missing = errno == ENOENT;
        error_set_errno(error, "cannot write in %s/" OBJECTS_DIRECTORY, root->path);
        return missing ? ATLAS__SITE_STATE__NO_MARKER : ATLAS__SITE_STATE__READ_ONLY;
    }
    return root_has_room(root, &space, error) ? ATLAS__SITE_STATE__UP : ATLAS__SITE_STATE__FULL;
}

void measure_state(const Root *root, Atlas__SiteReport *report, Arena *arena)
{
    g_autoptr(GError) problem = NULL;
    report->state = find_state(root, report, arena, &problem);
    if (problem)
        report->problem = message_error_text(arena, problem);
    double load = 0;
    if (getloadavg(&load, 1) == 1)
        report->resources->load = load / g_get_num_processors();
}

static double rate(uint64_t bytes, int64_t elapsed_us)
{
    return (double)bytes * SECOND_US / (double)MAX(elapsed_us, 1);
}

/* Bytes that a compressing filesystem cannot shrink. */
static void *make_sample(size_t size)
{
    uint64_t *words = g_malloc(size + sizeof(uint64_t));
    for (size_t i = 0; i * sizeof(uint64_t) < size; i++)
        words[i] = XXH3_64bits(&i, sizeof(i));
    return words;
}

bool measure_storage_bandwidth(const Root *root, double free_bytes, double *bandwidth, GError **error)
{
    g_autofree char *objects = g_build_filename(root->path, OBJECTS_DIRECTORY, NULL);
    g_auto(Fd) fd = io_open_scratch(objects, error);
    if (fd < 0)
        return false;
    size_t size = (size_t)MIN(STORAGE_SAMPLE_BYTES, free_bytes / 8);
    g_autofree void *sample = make_sample(size);
    int64_t start_us = clock_now_us();
    if (!io_write(fd, sample, size, error))
        return false;
    if (fdatasync(fd) != 0)
        return fail_errno(error, "sync");
    *bandwidth = rate(size, clock_now_us() - start_us);
    return true;
}

double measure_compute_power(void)
{
    g_autofree void *sample = make_sample(COMPUTE_SAMPLE_BYTES);
    volatile uint64_t digest = 0;
    uint64_t bytes = 0;
    int64_t start_us = clock_now_us();
    for (; !bytes || clock_now_us() - start_us < COMPUTE_SAMPLE_US; bytes += COMPUTE_SAMPLE_BYTES)
        digest = XXH64(sample, COMPUTE_SAMPLE_BYTES, digest);
    return rate(bytes, clock_now_us() - start_us) * g_get_num_processors();
}

static bool time_probe(RpcChannel *manager, uint64_t size, int64_t *elapsed_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__ProbeRequest request = MESSAGE(probe_request, .size = (uint32_t)size);
    int64_t start_us = clock_now_us();
    bool answered = rpc_call(manager, "Probe", &request, LINK_TIMEOUT_US, arena, error);
    *elapsed_us = clock_now_us() - start_us;
    return answered;
}

bool measure_link_bandwidth(RpcChannel *manager, double *bandwidth, GError **error)
{
    /* The first probe pays for connecting, and the second finds the round trip, which is no part of
     * bandwidth. Samples then grow until one is long enough to trust. */
    int64_t round_trip_us = 0;
    for (int probe = 0; probe < 2; probe++)
        if (!time_probe(manager, 0, &round_trip_us, error))
            return false;
    *bandwidth = 0;
    uint64_t size = LINK_FIRST_SAMPLE_BYTES;
    for (int sample = 0; sample < LINK_SAMPLES; sample++, size = MIN(size * 4, LINK_LAST_SAMPLE_BYTES)) {
        int64_t elapsed_us = 0;
        if (!time_probe(manager, size, &elapsed_us, error))
            return false;
        int64_t transfer_us = MAX(elapsed_us - round_trip_us, elapsed_us / 4);
        /* A short sample is the least to be trusted. Of long ones, the best was the least disturbed. */
        *bandwidth = MAX(rate(size, transfer_us),
                         size == LINK_LAST_SAMPLE_BYTES && sample == LINK_SAMPLES - 1 ? *bandwidth : 0);
        if (transfer_us >= LINK_ENOUGH_US)
            break;
    }
    return true;
}
