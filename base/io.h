/* Whole reads and writes on descriptors, and files that survive a power cut. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

/* `g_auto(Fd) fd = open(...)` closes at the end of the scope; g_steal_fd() keeps it open. */
typedef int Fd;
/* Closes `*fd` unless it is negative and sets it to -1. Keeps errno. */
void fd_clear(Fd *fd);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Fd, fd_clear)

/* Reads `size` bytes at `offset`, fewer only at the end of the file. Returns the count, or -1. */
ssize_t io_read_at(int fd, void *buffer, size_t size, uint64_t offset, GError **error);

/* The same at the descriptor's position; works on pipes. */
ssize_t io_read(int fd, void *buffer, size_t size, GError **error);

/* Writes all of `data` at `offset`. */
bool io_write_at(int fd, const void *data, size_t size, uint64_t offset, GError **error);

/* Writes all of `data` at the descriptor's position; works on pipes. */
bool io_write(int fd, const void *data, size_t size, GError **error);

/* Syncs the directory `path`, which is relative to `dir_fd` as in openat(2). */
bool io_sync_directory(int dir_fd, const char *path, GError **error);

/* Makes the directory `path` and those above it that are missing, durably. */
bool io_make_directories(const char *path, int mode, GError **error);

/* Replaces `path` with `text`, atomically and durably. */
bool io_replace_file(const char *path, const char *text, int mode, GError **error);

/* A nameless read-write file in `directory` that vanishes when closed. Returns -1 on failure. */
int io_open_scratch(const char *directory, GError **error);

/* The names in an open directory, in byte order and without "." and "..", or NULL. */
GPtrArray *io_list_directory(int directory, GError **error);

/* Removes `name` in the directory `at` and what is below it, as far as it can, following no symbolic link. */
void io_remove_tree(int at, const char *name);

/* Takes the next bytes, which last only for the call. Returning false, with `error` set, stops the work. */
typedef bool (*ByteSink)(const void *data, size_t size, void *context, GError **error);
