/* The command line of a mount. */
#pragma once

#include "client/client.h"

typedef struct {
    char *source, *mount_point; /* absolute */
    bool foreground, passthrough, default_cache;
    bool says_who; /* an option has said which users may use the mount */
    char *pid_file, *metrics;
    ClientOptions client;
    GString *for_kernel; /* options for libfuse */
} MountOptions;

/* Takes the value of one -o. Fails with EINVAL. */
bool options_parse_list(MountOptions *options, const char *list, GError **error);

/* On misuse, says why and exits. */
void options_parse(MountOptions *options, int argc, char **argv);
