/* Earlier versions of files as rows of the catalog. mdm/namespace/versions.h says what a version is, and when
 * one is made. Here `file` is the inode that has the name, and `ino` that of one of its versions. */
#pragma once

#include "mdm/store/store.h"
#include "proto/attr.h"

/* Whether the file lies in one piece and has no pending version. */
bool versions_can_add(Store *store, uint64_t file);

/* Makes a nameless inode a version, as of a given time. */
void versions_enrol(Store *store, uint64_t file, uint64_t ino, int64_t replaced_ns);
int64_t versions_latest_ns(Store *store, uint64_t file);

void versions_mark_pending(Store *store, uint64_t ino);
/* Returns false if the file has no version at all. */
bool versions_clear_pending(Store *store, uint64_t file);
/* Drops the pending ones. */
void versions_withdraw(Store *store, uint64_t file);

/* Makes the versions of one file those of another. */
void versions_hand_over(Store *store, uint64_t from, uint64_t to);
/* For a packed tile that has become a version. */
void versions_leave_tile_group(Store *store, uint64_t ino);

/* Replaces the file's bytes by those of a version that has been released. The caller saves the file. */
void versions_give_bytes(Store *store, uint64_t ino, const Attr *file);

/* Leaves the file at most `count`, the newest included. */
void versions_trim(Store *store, uint64_t file, uint64_t count);

/* Takes one version out of its file's; and all of a file's, and itself if it is one. */
void versions_release(Store *store, uint64_t ino);
void versions_forget(Store *store, uint64_t file);

/* The inodes of its earlier versions, the newest first, as an array of uint64_t. */
GArray *versions_list(Store *store, uint64_t file, bool pending_too);

/* The file that this inode is a version of, or 0. */
uint64_t versions_file_of(Store *store, uint64_t ino);

/* Whether any file has a version. */
bool versions_any(Store *store);
