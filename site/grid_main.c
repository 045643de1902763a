/* atlas-organize-grid: prints one NetCDF or HDF5 file as text. site/helper.h says how it is called.
 *
 * It is apart from atlas-organize because loading netCDF's libraries takes as long as organising a small
 * table does. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "site/confine.h"
#include "site/grid/grid.h"
#include "site/helper.h"

#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_MEMORY_BYTES GIB
/* Processor time: this, and a second more for so many values. */
#define BASE_SECONDS 20
#define VALUES_PER_SECOND 500000

static void allow_values(uint64_t values)
{
    confine_allow_seconds(BASE_SECONDS + values / VALUES_PER_SECOND);
}

static bool render(Arena *arena, GError **error)
{
    const Atlas__Hints *given = confine_read_request(&atlas__hints__descriptor, arena, error);
    struct stat info;
    if (!given || (fstat(HELPER_TABLE_FD, &info) != 0 && !fail_errno(error, "stat the file")))
        return false;
    void *image = mmap(NULL, (size_t)info.st_size, PROT_READ, MAP_SHARED, HELPER_TABLE_FD, 0);
    if (image == MAP_FAILED)
        return fail(error, EIO, "map the file: %s", g_strerror(errno));
    TableHints hints = {*given->lat ? given->lat : NULL, *given->lon ? given->lon : NULL,
                        *given->time ? given->time : NULL,
                        .variables = *given->variables ? given->variables : NULL};
    confine_limit(BASE_SECONDS, MAX_MEMORY_BYTES);
    g_setenv("NCRCENV_IGNORE", "1", TRUE);
    nc_initialize();
    closefrom(HELPER_TABLE_FD);
    return confine_fully(error) &&
           grid_render(image, (size_t)info.st_size, &hints, allow_values, STDOUT_FILENO, error);
}

int main(int argc, char **argv)
{
    process_start("atlas-organize-grid");
    process_parse_options("", "Prints one NetCDF or HDF5 file as rows. atlas-site starts it.", NULL, &argc,
                          &argv);
    if (argc != 1 || isatty(STDIN_FILENO))
        process_die(EXIT_MISUSE, "this program is started by atlas-site");
    GError *error = NULL;
    /* A sanitizer's last checks would need to open files. */
    if (render(arena_new(), &error))
        _exit(EXIT_SUCCESS);
    (void)fputs(error->message, stderr);
    _exit(error_is(error, EINVAL) ? HELPER_EXIT_REFUSED : EXIT_FAILURE);
}
