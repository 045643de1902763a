/* The command line of a mount. */
#pragma once

#include "client/client.h"

typedef struct {
    char *source, *mount_point; /* absolute */
    bool foreground, passthrough, default_cache, remount;
    bool says_who;     /* an option has said which users may use the mount */
    bool batch_capped; /* batch_size was more than a batch can hold */
    char *pid_file, *metrics;
    ClientOptions client;
    GString *for_kernel; /* options for libfuse */
    unsigned long flags; /* MS_RDONLY and the like */
    GString *fixed;      /* the options that a remount cannot change, each after a comma */
} MountOptions;

/* Takes the value of one -o. Fails with EINVAL. */
bool options_parse_list(MountOptions *options, const char *list, GError **error);

/* On misuse, says why and exits. */
void options_parse(MountOptions *options, int argc, char **argv);

/* Logs each option that was accepted and has no effect, or not all of it. */
void options_warn(const MountOptions *options);
