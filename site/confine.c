#include "site/confine.h"

#include "base/error.h"
#include "base/process.h"

#include <grp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#define NICENESS 10
#define NOBODY 65534

const void *confine_read_request(const ProtobufCMessageDescriptor *type, Arena *arena, GError **error)
{
    g_autoptr(GMappedFile) input = g_mapped_file_new_from_fd(STDIN_FILENO, FALSE, error);
    size_t size = input ? g_mapped_file_get_length(input) : 0;
    return input ? message_unpack(arena, type, size ? g_mapped_file_get_contents(input) : "", size, error)
                 : NULL;
}

void confine_allow_seconds(uint64_t seconds)
{
    struct rlimit limit;
    getrlimit(RLIMIT_CPU, &limit);
    limit.rlim_cur = MIN(seconds, limit.rlim_max);
    setrlimit(RLIMIT_CPU, &limit);
}

void confine_limit(uint64_t seconds, uint64_t memory_bytes)
{
    confine_allow_seconds(seconds);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    if (!PROCESS_IS_SANITIZED)
        setrlimit(RLIMIT_DATA, &(struct rlimit){memory_bytes, memory_bytes});
    setpriority(PRIO_PROCESS, 0, NICENESS);
}

bool confine_fully(GError **error)
{
    /* Root in a user namespace may be its only user. */
    if (geteuid() == 0 && (setgroups(0, NULL) != 0 || setgid(NOBODY) != 0 || setuid(NOBODY) != 0) &&
        errno != EINVAL && errno != EPERM)
        return fail_errno(error, "give up root");
    return (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
            setrlimit(RLIMIT_NPROC, &(struct rlimit){0, 0}) == 0 &&
            setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0) ||
           fail_errno(error, "confine itself");
}
