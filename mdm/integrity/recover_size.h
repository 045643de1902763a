/* Taking a file's size and time from its sites, when nobody is left to report them. Thread-safe. */
#pragma once

#include "mdm/core/manager.h"

typedef enum {
    RECOVER_ABANDONED,   /* its writer has gone; this also ends the hold that was kept for it */
    RECOVER_AFTER_CRASH, /* it was never synced, and a machine may have lost part of it or all */
    RECOVER_ACCEPT       /* an admin takes its damaged last copies as they are */
} RecoverReason;

/* Fails, changing nothing, if a site cannot tell, or says that something can still write to it. */
bool recover_size(Manager *manager, uint64_t ino, RecoverReason reason, GError **error);

/* Ends the abandoned holds (mdm/catalog/holds.h). One whose site cannot tell is left, to be tried again. */
void recover_abandoned_sizes(Manager *manager);
