/* Writing a local file's bytes to a new file, whole or in shares on the sites of a job. Thread-safe. */
#pragma once

#include "cli/transfer/copy.h"
#include "client/file/files.h"
#include "placement/shares.h"

/* The shares of a job that stores, as they are used up. */
typedef struct {
    Invocation *invocation;
    const Atlas__Job *job;
    bool single; /* the job has one file, whose parts are analysed as they arrive */
    GMutex lock;
    double given_bytes[MAX_BETA];
} UploadPlan;

/* Makes the file, with no name, writes it, and sets `item->attr.ino`. `plan` may be NULL, and must be if `fd`
 * is not a regular file. */
File *upload_file(CopyItem *item, int fd, UploadPlan *plan, GError **error);

/* The same for an entry of an archive. */
File *upload_entry(CopyItem *item, GError **error);

/* Tells the manager that every file is closed and has its name. */
bool upload_plan_finish(UploadPlan *plan, GError **error);
