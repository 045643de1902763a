#include "cli/stations.h"

#include "base/mounts.h"
#include "base/parallel.h"
#include "cli/output.h"
#include "client/session/home.h"

#include <linux/limits.h>
#include <sys/xattr.h>

#define ANSWER_US (1500 * MILLISECOND_US)

typedef struct {
    char *mount_point;
    GAsyncQueue *answers;
} Question;

/* On a thread of its own, since a mount that is stuck never answers. */
static void ask(void *item)
{
    g_autofree Question *question = item;
    g_autofree char *value = g_malloc(XATTR_SIZE_MAX);
    ssize_t size = getxattr(question->mount_point, STATION_XATTR, value, XATTR_SIZE_MAX);
    g_async_queue_push(question->answers, g_bytes_new(value, (size_t)MAX(size, 0)));
    g_async_queue_unref(question->answers);
    g_free(question->mount_point);
}

static const Atlas__StationStatus *fetch_status(const char *mount_point, Arena *arena)
{
    g_autoptr(GAsyncQueue) answers = g_async_queue_new_full((GDestroyNotify)g_bytes_unref);
    parallel_start(
        ask, g_memdup2(&(Question){g_strdup(mount_point), g_async_queue_ref(answers)}, sizeof(Question)));
    g_autoptr(GBytes) packed = g_async_queue_timeout_pop(answers, ANSWER_US);
    return packed && g_bytes_get_size(packed)
               ? message_unpack(arena, &atlas__station_status__descriptor, g_bytes_get_data(packed, NULL),
                                g_bytes_get_size(packed), NULL)
               : NULL;
}

LocalStation *stations_find_local(Invocation *invocation, size_t *count)
{
    const Credentials *own = command_credentials(invocation, NULL);
    g_autoptr(GPtrArray) mounts = mounts_list();
    LocalStation *stations = NULL;
    *count = 0;
    for (unsigned i = 0; own && i < mounts->len; i++) {
        const Mount *mount = mounts->pdata[i];
        g_autoptr(Credentials) mounted = credentials_load(mount->source, ROLE_ADMIN, NULL);
        LocalStation station = {arena_text(invocation->arena, mount->point), NULL};
        if (mounted && g_str_equal(mounted->federation, own->federation) &&
            (station.status = fetch_status(mount->point, invocation->arena)))
            ARENA_APPEND(invocation->arena, stations, *count, station);
    }
    return stations;
}

/* The station's clock may have been set back since. */
static int64_t age_ns(int64_t time_ns)
{
    return MAX(clock_wall_ns() - time_ns, 0);
}

void stations_print(const LocalStation *stations, size_t count)
{
    for (const LocalStation *station = stations; station < stations + count; station++) {
        const Atlas__StationStatus *status = station->status;
        output_line("%s is the station of site %s: %s", station->mount_point, status->site,
                    status->connected ? "connected"
                                      : output_format("cut off; the manager was last heard %s ago",
                                                      output_age(age_ns(status->heard_ns))));
        for (size_t i = 0; i < status->n_homes; i++)
            output_line("  home %s", bytes_text(status->homes[i]));
        if (status->unsent)
            output_line("  unsent changes: %" G_GUINT64_FORMAT ", the oldest from %s ago", status->unsent,
                        output_age(age_ns(status->oldest_ns)));
        else
            output_line("  nothing is unsent");
        for (size_t i = 0; i < status->n_problems; i++)
            output_line("  %s", status->problems[i]);
    }
}

json_t *stations_json(const LocalStation *stations, size_t count)
{
    json_t *all = json_array();
    for (const LocalStation *station = stations; station < stations + count; station++) {
        const Atlas__StationStatus *status = station->status;
        json_array_append_new(all, json_pack("{s:o, s:o, s:b, s:s, s:I, s:s?, s:o, s:o}", "mount_point",
                                             output_text(station->mount_point), "site",
                                             output_text(status->site), "connected", status->connected,
                                             "last_heard", output_time(status->heard_ns), "unsent",
                                             (json_int_t)status->unsent, "oldest_unsent",
                                             status->unsent ? output_time(status->oldest_ns) : NULL, "homes",
                                             output_paths(status->homes, status->n_homes), "problems",
                                             output_texts(status->problems, status->n_problems)));
    }
    return all;
}
