#include "cli/commands/doctor.h"

#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/utsname.h>
#include <unistd.h>

#define KERNEL(major, minor) ((major)*1000 + (minor))
#define OLDEST_KERNEL KERNEL(5, 6)
#define PASSTHROUGH_KERNEL KERNEL(6, 9)

static void check_device(json_t *findings)
{
    g_auto(Fd) device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device >= 0)
        doctor_note(findings, FINDING_OK, "fuse", "/dev/fuse can be opened");
    else if (errno == EACCES)
        doctor_note(findings, FINDING_PROBLEM, "fuse",
                    "this user may not open /dev/fuse: run 'chmod 666 /dev/fuse' as root");
    else
        doctor_note(findings, FINDING_PROBLEM, "fuse",
                    "/dev/fuse: %s: run 'modprobe fuse', or give a container '--device /dev/fuse --cap-add "
                    "SYS_ADMIN'",
                    g_strerror(errno));
}

static void check_programs(json_t *findings)
{
    g_autofree char *helper = g_find_program_in_path("fusermount3");
    g_autofree char *own = g_find_program_in_path("atlasfs");
    if (!helper)
        doctor_note(findings, FINDING_PROBLEM, "programs",
                    "fusermount3 is not on PATH: install the package fuse3");
    else if (!own)
        doctor_note(findings, FINDING_WARNING, "programs",
                    "atlasfs is not on PATH, so 'mount -t fuse.atlasfs' fails: install the package "
                    "atlasfs-client, or run 'make install'");
    else
        doctor_note(findings, FINDING_OK, "programs", "%s and %s", own, helper);
}

/* Where the kernel's symbols can be read and FUSE is among them, they show whether it was left out. */
static bool lacks_passthrough(void)
{
    g_autofree char *symbols = NULL;
    return g_file_get_contents("/proc/kallsyms", &symbols, NULL, NULL) && strstr(symbols, " fuse_dev_open") &&
           !strstr(symbols, " fuse_passthrough_");
}

static void check_kernel(json_t *findings)
{
    struct utsname system = {0};
    uname(&system);
    char *rest = NULL;
    guint64 major = g_ascii_strtoull(system.release, &rest, 10);
    guint64 version = KERNEL(major, g_ascii_strtoull(rest + (*rest == '.'), NULL, 10));
    if (version < OLDEST_KERNEL)
        doctor_note(findings, FINDING_PROBLEM, "kernel", "Linux %s is too old: boot 5.6 or later",
                    system.release);
    else
        doctor_note(findings, FINDING_OK, "kernel", "Linux %s", system.release);
    const char *remedy = version < PASSTHROUGH_KERNEL ? "boot Linux 6.9 or later"
                         : lacks_passthrough()        ? "boot a kernel with CONFIG_FUSE_PASSTHROUGH"
                         : geteuid() != 0             ? "mount as root"
                                                      : NULL;
    if (remedy)
        doctor_note(findings, FINDING_WARNING, "passthrough",
                    "without it, large files on local sites are slower: %s", remedy);
    else
        doctor_note(findings, FINDING_OK, "passthrough",
                    "the kernel can read and write local sites by itself");
}

void doctor_check_machine(json_t *findings)
{
    check_device(findings);
    check_programs(findings);
    check_kernel(findings);
}
