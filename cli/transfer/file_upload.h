/* Writing a local file's bytes to a new file, whole or in shares on the sites of a job. Thread-safe. */
#pragma once

#include "cli/transfer/copy.h"
#include "client/file/files.h"

/* The shares of a job that stores, as they are used up. */
typedef struct UploadPlan UploadPlan;

/* `job` must outlive it. With `single`, it has one file, whose parts are analysed as they arrive. */
UploadPlan *upload_plan_new(Invocation *invocation, const Atlas__Job *job, bool single);
void upload_plan_free(UploadPlan *plan);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(UploadPlan, upload_plan_free)

/* Makes the file, with no name, and writes it. `plan` may be NULL, and must be if `fd` is not a regular file.
 */
File *upload_file(const CopyItem *item, int fd, NewInode inode, UploadPlan *plan, uint64_t *ino,
                  GError **error);

/* The same for an entry of an archive. */
File *upload_entry(const CopyItem *item, NewInode inode, uint64_t *ino, GError **error);

/* Tells the manager that every file is closed and has its name. */
bool upload_plan_finish(UploadPlan *plan, GError **error);
