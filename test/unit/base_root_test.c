/* No path leads out of a site's objects, and nothing is written where its marker is not. */
#include "base/io.h"
#include "base/paths.h"
#include "base/root.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define OBJECTS "site/" OBJECTS_DIRECTORY

static const Root root = {.path = "site", .federation = "federation", .site = "a"};

/* Each test runs in a directory of its own, which holds the site and the file outside/kept. */
static int set_up(void **state)
{
    *state = g_dir_make_tmp("atlasfs-root-XXXXXX", NULL);
    return !*state || chdir(*state) || mkdir("site", 0700) || mkdir("outside", 0700) ||
           !g_file_set_contents("outside/kept", "kept", -1, NULL) || !root_mark(&root, NULL);
}

static int remove_entry(const char *path, const struct stat *info G_GNUC_UNUSED, int type G_GNUC_UNUSED,
                        struct FTW *place G_GNUC_UNUSED)
{
    return remove(path);
}

static int tear_down(void **state)
{
    g_autofree char *directory = *state;
    return chdir("/") || nftw(directory, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static int try_open(const Root *site, const char *path, int flags)
{
    g_autoptr(GError) error = NULL;
    g_auto(Fd) fd = root_open(site, path, flags, &error);
    return fd < 0 ? error->code : 0;
}

static bool exists(const char *path)
{
    return access(path, F_OK) == 0;
}

static void test_an_object_is_made_and_removed(void **state G_GNUC_UNUSED)
{
    ObjectPath path = object_path(123456789, 7);
    g_autofree char *on_disk = g_build_filename(root.path, path.text, NULL);
    assert_int_equal(try_open(&root, path.text, O_RDONLY), ENOENT);
    assert_int_equal(try_open(&root, path.text, O_RDWR | O_CREAT), 0);
    assert_true(root_sync_name(&root, path.text, NULL));
    assert_true(exists(on_disk));
    assert_true(root_remove(&root, path.text, NULL));
    assert_false(exists(on_disk));
    assert_true(root_remove(&root, path.text, NULL));
}

static void test_no_path_leaves_the_objects(void **state)
{
    g_autofree char *absolute = g_build_filename(*state, "outside/kept", NULL);
    assert_int_equal(symlink("../../outside", OBJECTS "/door"), 0);
    assert_int_equal(symlink("../../outside", "site/" CHUNKS_DIRECTORY), 0);
    assert_int_equal(symlink(absolute, OBJECTS "/link"), 0);
    const char *paths[] = {"",
                           absolute,
                           ROOT_MARKER,
                           "../outside/kept",
                           OBJECTS_DIRECTORY,
                           OBJECTS_DIRECTORY "/",
                           OBJECTS_DIRECTORY "-2/new",
                           OBJECTS_DIRECTORY "/../" ROOT_MARKER,
                           OBJECTS_DIRECTORY "/../../outside/kept",
                           OBJECTS_DIRECTORY "/door/kept",
                           OBJECTS_DIRECTORY "/door/new/new",
                           CHUNKS_DIRECTORY "/kept",
                           OBJECTS_DIRECTORY "/link"};
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++) {
        if (!try_open(&root, paths[i], O_RDONLY) || !try_open(&root, paths[i], O_RDWR | O_CREAT))
            fail_msg("'%s' was opened", paths[i]);
        root_remove(&root, paths[i], NULL);
        if (!exists("outside/kept") || exists("outside/new") || !exists("site/" ROOT_MARKER))
            fail_msg("'%s' changed what is not an object", paths[i]);
    }
}

static void test_nothing_is_written_without_the_marker(void **state G_GNUC_UNUSED)
{
    const Root strangers[] = {{.path = "site", .federation = "federation", .site = "b"},
                              {.path = "site", .federation = "another", .site = "a"},
                              {.path = "outside", .federation = "federation", .site = "a"},
                              {.path = "absent", .federation = "federation", .site = "a"}};
    for (size_t i = 0; i < G_N_ELEMENTS(strangers); i++) {
        /* What has just been found of the true site says nothing about another. */
        assert_int_equal(try_open(&root, OBJECTS_DIRECTORY "/own", O_RDWR | O_CREAT), 0);
        assert_int_equal(try_open(&strangers[i], OBJECTS_DIRECTORY "/new", O_RDWR | O_CREAT), ENODEV);
    }
    assert_false(exists(OBJECTS "/new") || exists("outside/" OBJECTS_DIRECTORY) || exists("absent"));
}

static void test_a_site_cannot_be_marked_as_another(void **state G_GNUC_UNUSED)
{
    assert_false(root_mark(&(Root){.path = "site", .federation = "federation", .site = "b"}, NULL));
    assert_false(root_mark(&(Root){.path = "site", .federation = "another", .site = "a"}, NULL));
    g_auto(Fd) directory = root_enter(&root, NULL);
    assert_true(directory >= 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(test_an_object_is_made_and_removed, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_no_path_leaves_the_objects, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_nothing_is_written_without_the_marker, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_a_site_cannot_be_marked_as_another, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
